// One picture and its answer. Names come from files and from the model, so they are only ever set as text.

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
const percent = new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 });

function cardOf(job, info) {
  job.preview ??= URL.createObjectURL(job.file);
  job.card ??= newCard(job);
  if (job.changed) drawCard(job, info);
  job.changed = false;
  return job.card;
}

function newCard({ path, preview }) {
  const card = fromTemplate("card");
  card.querySelector(".name").textContent = path;
  const image = card.querySelector("img");
  image.onerror = () => image.replaceWith("No preview"); // the server reads more formats than a browser
  image.src = preview;
  return card;
}

function drawCard(job, info) {
  const { card, state, answer, error } = job;
  card.dataset.state = state;
  card.ariaBusy = String(state === "waiting");
  card.querySelector(".heat")?.remove();
  card.querySelector(".answer").replaceChildren(...describe(state, answer, error));
  const why = card.querySelector(".why");
  Object.assign(why, { hidden: !info.heat_map || !answer || state === "outdated", ariaPressed: "false" });
  why.onclick = () => toggleHeatMap(job, why, info);
}

// The picture is sent again, so that answers cost nothing more until someone asks why.
async function toggleHeatMap({ card, file, answer }, button, info) {
  button.disabled = true;
  try {
    answer.overlay ??= (await classifyFile(file, info.limits.body_bytes, undefined, true)).overlay;
    const shown = card.querySelector(".heat");
    const alt = `The bright parts speak for ${answer.label}`;
    if (shown) shown.remove();
    else card.querySelector(".preview").append(Object.assign(element("img", "", "heat"), { src: answer.overlay, alt }));
    button.ariaPressed = String(!shown);
  } catch (error) {
    say("news", error.message);
  }
  button.disabled = false;
}

function describe(state, answer, error) {
  if (state === "waiting") return [element("h2", "Waiting…")];
  if (state === "stopped") return [element("h2", "Stopped")];
  if (state === "failed") return [element("h2", "Not classified"), element("p", error, "error")];
  const bars = element("ol", "", "bars");
  bars.append(...answer.top.map(newBar));
  const notes = [];
  if (state === "outdated") notes.push(element("p", "This answer is from the earlier model.", "earlier"));
  if (answer.review) notes.push(element("p", "For review: a person should check this answer.", "review"));
  if (answer.unfamiliar) {
    const doubt = "It is unlike the pictures that this model knows, and may be of none of these classes.";
    notes.push(element("p", doubt, "unfamiliar"));
  }
  const novelty = "novelty" in answer ? [element("p", `Novelty ${answer.novelty.toFixed(2)}`, "novelty")] : [];
  return [element("h2", answer.unfamiliar ? "Unfamiliar" : answer.label), ...notes, bars, ...novelty];
}

function newBar({ label, probability }) {
  const bar = fromTemplate("bar");
  bar.querySelector(".label").textContent = label;
  bar.querySelector(".percent").textContent = percent.format(probability);
  bar.querySelector(".fill").style.width = `${100 * probability}%`;
  return bar;
}
