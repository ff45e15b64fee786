// The pictures on the page. Each is waiting, classified, unfamiliar, outdated, failed or stopped.

const PARALLEL_UPLOADS = 4;
const NAMES_SHOWN = 3;
const CARDS_AT_A_TIME = 100; // thousands would freeze the page
const STOPPED = new Error("Stopped before it was classified.");
const INTERRUPTED = "The server could not answer at the time. Press Retry.";

class Batch {
  jobs = []; // the latest drop first
  #queue = [];
  #uploading = 0;
  #halt = new AbortController();
  #drawing = false;
  #saved = new WeakSet(); // answers
  #mostCards = CARDS_AT_A_TIME;

  // `currentInfo` gives what the server last said of itself.
  constructor(currentInfo) {
    this.currentInfo = currentInfo;
  }

  add(files) {
    byId("only-doubtful").checked = false; // or the new pictures would not show
    this.jobs = files.concat(this.jobs);
    this.#start(files);
    this.draw();
    files[0].card.scrollIntoView({ block: "nearest" }); // on a phone it starts below the screen
  }

  showMore() {
    this.#mostCards += CARDS_AT_A_TIME;
    this.draw();
  }

  retry() {
    this.#start(this.#having("failed", "stopped", "outdated"));
  }

  stop(reason = STOPPED) {
    this.#halt.abort(reason);
    this.#halt = new AbortController();
    this.#queue = [];
    const state = reason === STOPPED ? "stopped" : "failed";
    for (const job of this.#having("waiting")) this.#set(job, state, { error: reason.message, trouble: true });
  }

  // What was said of the server is no longer true.
  serverIsBack() {
    for (const job of this.#having("failed")) if (job.trouble) this.#set(job, "stopped", { error: INTERRUPTED });
    for (const note of byId("results").querySelectorAll(".why-not.of-server")) note.hidden = true;
  }

  get unsaved() {
    return this.jobs.some(({ state, answer }) => state === "waiting" || (answer && !this.#saved.has(answer)));
  }

  save() {
    download("predictions.csv", toCsv(this.jobs));
    for (const { answer } of this.jobs) if (answer) this.#saved.add(answer);
  }

  clear() {
    this.stop();
    for (const { preview } of this.jobs) if (preview) URL.revokeObjectURL(preview);
    [this.jobs, this.#mostCards] = [[], CARDS_AT_A_TIME];
    this.draw();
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

  #set(job, state, { answer, error, trouble } = {}) {
    Object.assign(job, { state, answer, error, trouble, changed: true });
    if (!this.#drawing) requestAnimationFrame(() => this.draw());
    this.#drawing = true;
  }

  draw() {
    this.#drawing = false;
    const count = (...states) => this.#having(...states).length;
    const [all, waiting] = [this.jobs.length, count("waiting")];
    const words = { unfamiliar: "unfamiliar", failed: "failed", stopped: "stopped", outdated: "by the earlier model" };
    const others = Object.keys(words).filter((state) => count(state));
    const forReview = this.jobs.filter(({ answer }) => answer?.review).length;
    byId("tally").textContent = [
      `${count("classified", "unfamiliar", "outdated")} of ${all} classified`,
      ...(forReview ? [`${forReview}\u00a0for review`] : []),
      ...others.map((state) => `${count(state)}\u00a0${words[state]}`),
    ].join(" · ");
    Object.assign(byId("progress"), { max: all || 1, value: all - waiting, hidden: !waiting });
    const again = count("failed", "stopped", "outdated");
    Object.assign(byId("retry"), { textContent: `Retry ${again}`, hidden: !again || waiting > 0 });
    byId("batch").hidden = !all;
    byId("stop").hidden = !waiting;
    byId("save").hidden = byId("clear").hidden = waiting > 0;
    this.#drawFailures();
    this.#drawCards();
  }

  #drawCards() {
    const doubtful = this.jobs.filter(({ state, answer }) => ["failed", "unfamiliar"].includes(state) || answer?.review);
    byId("filter").hidden = this.jobs.length < 2 || !doubtful.length;
    const wanted = byId("only-doubtful").checked && doubtful.length ? doubtful : this.jobs;
    const [cards, list] = [wanted.slice(0, this.#mostCards).map((job) => cardOf(job, this.currentInfo())), byId("results")];
    if (cards.length !== list.children.length || cards.some((card, place) => card !== list.children[place])) {
      list.replaceChildren(...cards);
    }
    const unseen = wanted.length - cards.length;
    Object.assign(byId("more"), { textContent: `Show more (${unseen} left)`, hidden: !unseen });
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
