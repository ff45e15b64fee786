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
  card.querySelector(".answer").replaceChildren(...describe(state, answer, error, info));
  card.querySelector(".legend").hidden = card.querySelector(".why-not").hidden = true;
  const why = card.querySelector(".why");
  const explicable = info.heat_map && answer && answer.labels?.length !== 0 && state !== "outdated";
  Object.assign(why, { hidden: !explicable, ariaPressed: "false" });
  why.onclick = () => toggleHeatMap(job, why, info);
  card.querySelector(".correction")?.remove();
  if (answer && info.keeps_images) {
    card.append(correctionForm(answer, info, () => classifyFile(job.file, info.limits.body_bytes)));
  }
}

// The picture is sent again, so that answers cost nothing more until someone asks why.
async function toggleHeatMap({ card, file, answer }, button, info) {
  const [legend, problem] = [card.querySelector(".legend"), card.querySelector(".why-not")];
  button.disabled = problem.hidden = true;
  try {
    answer.explained ??= await classifyFile(file, info.limits.body_bytes, undefined, true);
    const shown = card.querySelector(".heat");
    if (shown) shown.remove();
    else showHeatMap(card, answer.explained);
    button.ariaPressed = String(!shown);
    legend.hidden = Boolean(shown);
  } catch (error) {
    Object.assign(problem, { textContent: error.message, hidden: false });
    problem.classList.toggle("of-server", error instanceof ServerTrouble);
    problem.scrollIntoView({ block: "nearest" });
  }
  button.disabled = false;
}

function showHeatMap(card, answer) {
  const image = card.querySelector(".preview").appendChild(element("img", "", "heat"));
  const maps = answer.labels?.length > 1 ? answer.heat_maps : { [answer.label]: answer };
  const show = (label) => Object.assign(image, { src: maps[label].overlay, alt: `The bright parts speak for ${label}` });
  const choice = Object.assign(element("select", ""), { ariaLabel: "Evidence for", onchange: () => show(choice.value) });
  choice.append(...Object.keys(maps).map((label) => new Option(label, label)));
  card.querySelector(".for").replaceChildren(choice.length > 1 ? choice : choice.value);
  show(choice.value);
}

function describe(state, answer, error, info) {
  if (state === "waiting") return [element("h2", "Waiting…")];
  if (state === "stopped") return [element("h2", "Stopped"), element("p", error, "earlier")];
  if (state === "failed") return [element("h2", "Not classified"), element("p", error, "error")];
  const bars = element("ol", "", "bars");
  bars.append(...(answer.labels ? barsWithThresholds(answer, info) : barsOfOneLabel(answer)));
  const notes = [];
  if (state === "outdated") notes.push(element("p", "This answer is from the earlier model.", "earlier"));
  if (answer.review) notes.push(element("p", "For review: a person should check this answer.", "review"));
  if (answer.unfamiliar) {
    const doubt = "It is unlike the pictures that this model knows, and may be of none of these classes.";
    notes.push(element("p", doubt, "unfamiliar"));
  }
  if (!answer.labels && answer.label !== answer.top[0].label) notes.push(element("p", whyClaimed(answer, info), "claimed"));
  const novelty = "novelty" in answer ? describeNovelty(answer, info) : [];
  return [element("h2", answer.unfamiliar ? "Unfamiliar" : answer.label), ...notes, bars, ...novelty];
}

function barsOfOneLabel({ label, confidence, top }) {
  return [{ label, probability: confidence }, ...top.filter((each) => each.label !== label)].map(newBar);
}

// The labels come first. A mark on each bar shows why a likelier class may not be among them.
function barsWithThresholds({ labels, top, model }, info) {
  const isGiven = ({ label }) => labels.includes(label);
  return top.toSorted((first, second) => isGiven(second) - isGiven(first)).map((entry) => {
    const bar = newBar(entry);
    bar.classList.toggle("left-out", !isGiven(entry));
    if (model === info.model_id) {
      const threshold = info.thresholds[info.classes.indexOf(entry.label)];
      bar.title = `A label from ${percent.format(threshold)} up`;
      bar.querySelector(".track").appendChild(element("span", "", "threshold")).style.left = `${100 * Math.min(threshold, 1)}%`;
    }
    return bar;
  });
}

function whyClaimed({ label, top, model }, info) {
  const rule = model === info.model_id && info.review.recalls[label];
  const aim = rule
    ? `to find at least ${percent.format(rule.min_recall)} of them, it says so from ${percent.format(rule.threshold)} up`
    : "it says so at a lower probability";
  return `“${top[0].label}” is likelier, but the model must not miss “${label}”: ${aim}.`;
}

function describeNovelty({ novelty, model }, info) {
  const limit = model === info.model_id ? `, and above ${info.novelty_threshold} is unfamiliar` : "";
  return [element("p", `Novelty ${novelty.toFixed(2)}`, "novelty"), element("p", `0 is typical${limit}.`, "scale")];
}

function newBar({ label, probability }) {
  const bar = fromTemplate("bar");
  bar.querySelector(".label").textContent = label;
  bar.querySelector(".percent").textContent = percent.format(probability);
  bar.querySelector(".fill").style.width = `${100 * probability}%`;
  return bar;
}
