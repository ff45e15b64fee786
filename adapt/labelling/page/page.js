const $ = (id) => document.getElementById(id);
const { id, file, none, images, classes } = JSON.parse($("data").textContent);
const NONE = -2, SKIPPED = -1, MOST_FOUND = 30;
const STORE = `dwt-mec labels ${id}`;

// Where the classes are digits, the key 7 must mean the class 7, and not the seventh likeliest.
const namedByDigits = classes.every(({ name }) => /^\d$/.test(name));
const NONE_KEY = namedByDigits ? "-" : "0";

let state = load(); // answers has a class's number, NONE, SKIPPED or null for each image
let choices = [], active = 0;

function load() {
  try {
    const kept = JSON.parse(localStorage.getItem(STORE));
    if (kept?.answers.length === images.length) return kept;
  } catch { /* keep() tells the person */ }
  return { answers: images.map(() => null), position: 0, history: [] };
}

function keep() {
  try {
    localStorage.setItem(STORE, JSON.stringify(state));
  } catch {
    $("forgetful").hidden = false;
  }
}

const isLabel = (answer) => answer !== null && answer !== SKIPPED;
const guess = (position) => images[position].likeliest[0][0];
const nameOf = (answer) => (answer === NONE ? none : classes[answer].name);
const atEnd = () => state.position >= images.length;
const positions = (test) => [...images.keys()].filter((position) => test(state.answers[position], position));
const tell = (text) => { $("last").textContent = text; };

function answer(value) {
  if (atEnd()) return;
  const { position, answers, history } = state;
  history.push([position, answers[position]]);
  if (isLabel(value) || !isLabel(answers[position])) answers[position] = value; // a skip erases no label
  tell(isLabel(value) ? `Image ${position + 1}: ${nameOf(value)}` : `Skipped image ${position + 1}`);
  const open = positions((each) => each === null);
  const later = positions((each, other) => other > position && !isLabel(each));
  goTo(later[0] ?? open[0] ?? images.length);
}

function undo() {
  if (!state.history.length) return;
  const [position, before] = state.history.pop();
  state.answers[position] = before;
  tell(`Back at image ${position + 1}`);
  goTo(position);
}

function goTo(position) {
  state.position = position;
  keep();
  show();
}

function save() {
  const labelled = positions(isLabel);
  if (!labelled.length) return tell("Nothing to save yet");
  const rows = labelled.map((position) => {
    const { cell, digest } = images[position], given = state.answers[position];
    return [cell, classes[guess(position)].cell, given === NONE ? none : classes[given].cell, digest];
  });
  const quoted = (cell) => (/[",\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const lines = [["path", "predicted", "label", "sha256"], ...rows].map((row) => `${row.map(quoted)}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: file }).click();
  tell(`Saved ${labelled.length} in ${file}`);
}

function show() {
  $("search").value = "";
  document.activeElement?.blur();
  $("question").hidden = atEnd();
  $("finish").hidden = !atEnd();
  $("undo").disabled = !state.history.length;
  $("skip").disabled = $("none").disabled = atEnd();
  showProgress();
  if (atEnd()) return showFinish();
  const image = images[state.position], given = state.answers[state.position];
  $("picture").src = image.picture;
  $("kind").textContent = `${state.position + 1}. ${image.random ? "Random, to measure" : "Chosen, to teach"}`;
  $("name").textContent = isLabel(given) ? `You said: ${nameOf(given)}` : image.name.split(/[/\\]/).pop();
  $("name").title = image.name;
  showChoices();
}

function showProgress() {
  $("count").textContent = `${positions(isLabel).length} of ${images.length} labelled`;
  $("progress").replaceChildren(...state.answers.map((given, position) => {
    const tick = document.createElement("i");
    if (given !== null) tick.className = !isLabel(given) ? "skipped" : given === guess(position) ? "confirmed" : "corrected";
    tick.classList.toggle("current", position === state.position);
    tick.classList.toggle("first-chosen", !images[position].random && Boolean(images[position - 1]?.random));
    tick.title = `${position + 1}${isLabel(given) ? `: ${nameOf(given)}` : ""}`;
    tick.onclick = () => goTo(position);
    return tick;
  }));
}

function showFinish() {
  const labelled = positions(isLabel).length, skipped = images.length - labelled;
  const corrected = positions((given, position) => isLabel(given) && given !== guess(position)).length;
  $("tally").textContent = images.length ? `Done: ${labelled} labelled` : "Every image has its label already";
  $("agreement").textContent = labelled ? `You confirmed ${labelled - corrected} and corrected ${corrected}.` : "";
  $("revisit").textContent = `Look again at the ${skipped} skipped`;
  $("revisit").hidden = !skipped;
}

const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").replace(/[\s_-]+/g, " ").trim().toLowerCase();
const plainNames = classes.map(({ name }) => plain(name));

// The very name comes first, then names that begin so, then the rest; among equals, the likelier.
function search(query, chances) {
  const words = query.split(" ");
  const rank = (number) => (plainNames[number] === query) * 4 + plainNames[number].startsWith(query) * 2 + (chances.get(number) ?? 0);
  const found = [...classes.keys()].filter((number) => words.every((word) => plainNames[number].includes(word)));
  return found.sort((first, second) => rank(second) - rank(first)).slice(0, MOST_FOUND);
}

function showChoices() {
  const chances = new Map(images[state.position].likeliest), query = plain($("search").value);
  const numbers = query ? search(query, chances) : [...chances.keys()];
  const keyOf = (number, rank) => (query ? "" : namedByDigits ? classes[number].name : rank < 9 ? `${rank + 1}` : "");
  choices = numbers.map((number, rank) => ({ number, key: keyOf(number, rank) }));
  $("choices").replaceChildren(...choices.map(({ number }) => choiceButton(number, chances.get(number))));
  if (!choices.length) $("choices").textContent = "No class has such a name. Esc goes back.";
  activate(Math.max(0, query ? 0 : numbers.indexOf(state.answers[state.position])));
}

function choiceButton(number, chance) {
  const button = $("choice").content.firstElementChild.cloneNode(true), part = (name) => button.querySelector(name);
  part(".name").textContent = button.title = classes[number].name;
  part(".chance").hidden = !(chance >= 0.005);
  part("i").style.width = `${70 * (chance ?? 0)}%`;
  part("small").textContent = `${Math.round(100 * (chance ?? 0))}%`;
  part(".examples").append(...classes[number].examples.map((src) => Object.assign(new Image(), { src, alt: "" })));
  button.onclick = () => answer(number);
  return button;
}

function activate(rank) {
  active = Math.min(Math.max(rank, 0), choices.length - 1);
  [...$("choices").children].forEach((button, own) => {
    button.classList.toggle("active", own === active);
    button.firstElementChild.textContent = own === active ? "Enter" : choices[own].key;
    if (own === active) button.scrollIntoView({ block: "nearest" });
  });
}

function actionOf({ key, ctrlKey, metaKey, altKey, target }) {
  const typing = target === $("search");
  if ((ctrlKey || metaKey) && !altKey) return { s: save, z: typing ? null : undo }[key.toLowerCase()];
  if (altKey || (target.tagName === "BUTTON" && (key === "Enter" || key === " "))) return null;
  if (atEnd()) return { Enter: save, ArrowLeft: undo, Backspace: undo }[key];
  const always = {
    Enter: () => choices[active] && answer(choices[active].number),
    ArrowDown: () => activate(active + 1),
    ArrowUp: () => activate(active - 1),
    Escape: show,
  };
  if (typing || always[key]) return always[key];
  const picked = choices.find((choice) => choice.key === key), skip = () => answer(SKIPPED);
  if (picked) return () => answer(picked.number);
  if (key === NONE_KEY && none) return () => answer(NONE);
  return { ArrowRight: skip, " ": skip, ArrowLeft: undo, Backspace: undo, "/": () => $("search").focus() }[key];
}

document.addEventListener("keydown", (event) => {
  if (event.isComposing) return;
  const action = actionOf(event);
  if (action) {
    event.preventDefault();
    if (!event.repeat || /Up|Down/.test(event.key)) action(); // a key that is held labels one image
  } else if (/^(\p{L}|Process|Dead)$/u.test(event.key) && !event.ctrlKey && !event.metaKey) {
    $("search").focus(); // and the letter lands there
  }
});
window.addEventListener("storage", ({ key }) => { // the same page in another tab
  if (key !== STORE) return;
  state = load();
  show();
});
$("search").oninput = showChoices;
$("undo").onclick = undo;
$("skip").onclick = () => answer(SKIPPED);
$("none").onclick = () => answer(NONE);
$("none").hidden = !none;
$("none").lastElementChild.textContent = NONE_KEY;
$("revisit").onclick = () => goTo(positions((given) => !isLabel(given))[0]);
$("save").onclick = $("save-at-end").onclick = ({ currentTarget }) => {
  save();
  currentTarget.blur();
};
show();
