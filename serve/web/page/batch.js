// The pictures on the page. Each is waiting, classified, unfamiliar, outdated, failed or stopped.

const PARALLEL_UPLOADS = 4;
const NAMES_SHOWN = 3;
const STOPPED = new Error("Stopped before it was classified.");

class Batch {
  jobs = [];
  #queue = [];
  #uploading = 0;
  #halt = new AbortController();
  #drawing = false;

  // `currentInfo` gives what the server last said of itself.
  constructor(currentInfo) {
    this.currentInfo = currentInfo;
  }

  add(files) {
    const jobs = files.map(({ file, path }) => ({ file, path, card: newCard(file, path) }));
    const cards = new DocumentFragment();
    for (const job of jobs) cards.append(job.card);
    byId("results").prepend(cards);
    this.jobs = this.jobs.concat(jobs);
    this.#start(jobs);
  }

  retry() {
    this.#start(this.#having("failed", "stopped", "outdated"));
  }

  stop(reason = STOPPED) {
    this.#halt.abort(reason);
    this.#halt = new AbortController();
    this.#queue = [];
    const state = reason === STOPPED ? "stopped" : "failed";
    for (const job of this.#having("waiting")) this.#set(job, state, { error: reason.message });
  }

  clear() {
    this.stop();
    for (const preview of byId("results").querySelectorAll("img")) URL.revokeObjectURL(preview.src);
    byId("results").replaceChildren();
    this.jobs = [];
    this.#draw();
  }

  markOutdated() {
    for (const job of this.#having("classified", "unfamiliar")) {
      if (job.answer.model !== this.currentInfo().model_id) this.#set(job, "outdated", { answer: job.answer });
    }
  }

  #having(...states) {
    return this.jobs.filter((job) => states.includes(job.state));
  }

  #start(jobs) {
    for (const job of jobs) this.#set(job, "waiting");
    this.#queue = this.#queue.concat(jobs);
    while (this.#uploading < PARALLEL_UPLOADS && this.#queue.length) this.#upload();
  }

  async #upload() {
    this.#uploading += 1;
    while (this.#queue.length) {
      const [job, { signal }] = [this.#queue.shift(), this.#halt];
      try {
        const answer = await classifyFile(job.file, this.currentInfo().limits.body_bytes, signal);
        if (!signal.aborted) this.#set(job, answer.unfamiliar ? "unfamiliar" : "classified", { answer });
      } catch (error) {
        if (signal.aborted) continue;
        if (error instanceof ServerTrouble) this.stop(error);
        else this.#set(job, "failed", { error: error.message });
      }
    }
    this.#uploading -= 1;
  }

  #set(job, state, { answer, error } = {}) {
    drawCard(Object.assign(job, { state, answer, error }));
    if (!this.#drawing) requestAnimationFrame(() => this.#draw());
    this.#drawing = true;
  }

  #draw() {
    this.#drawing = false;
    const count = (...states) => this.#having(...states).length;
    const [all, waiting] = [this.jobs.length, count("waiting")];
    const words = { unfamiliar: "unfamiliar", failed: "failed", stopped: "stopped", outdated: "by the earlier model" };
    const others = Object.keys(words).filter((state) => count(state));
    byId("tally").textContent = [
      `${count("classified", "unfamiliar", "outdated")} of ${all} classified`,
      ...others.map((state) => `${count(state)} ${words[state]}`),
    ].join(" · ");
    Object.assign(byId("progress"), { max: all || 1, value: all - waiting, hidden: !waiting });
    const again = count("failed", "stopped", "outdated");
    Object.assign(byId("retry"), { textContent: `Retry ${again}`, hidden: !again || waiting > 0 });
    byId("batch").hidden = !all;
    byId("stop").hidden = !waiting;
    byId("save").hidden = byId("clear").hidden = waiting > 0;
    byId("filter").hidden = all < 2 || !count("failed", "unfamiliar");
    this.#drawFailures();
  }

  #drawFailures() {
    const paths = new Map();
    for (const { error, path } of this.#having("failed")) {
      if (!paths.has(error)) paths.set(error, []);
      paths.get(error).push(path);
    }
    const lines = [...paths].map(([error, names]) => {
      const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : "";
      const line = element("li", ` ${names.slice(0, NAMES_SHOWN).join(", ")}${more}`);
      line.prepend(element("strong", error, "error"));
      return line;
    });
    byId("failures").replaceChildren(...lines);
    byId("failures").hidden = !lines.length;
  }
}
