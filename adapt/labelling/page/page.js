// What all views share. The last script defines keep(changes), which stores answers, and resume().
const $ = (id) => document.getElementById(id);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const tell = (text) => { $("last").textContent = text; };
const complain = (text) => Object.assign($("fault"), { textContent: text, hidden: !text });

const data = JSON.parse($("data").textContent), examples = new Map(data.examples);
const SKIP = "";
let classes = data.classes;
let answers = new Map(); // an image's id -> a class, several with data.between them, data.none or SKIP
let fromGrids = new Set(); // the ids of the answers that were given at a glance
let shownAt = 0; // when the screen last changed
let view = {}; // what is on show: its keys, and what the footer's buttons do
const history = []; // of this tab alone, so that it never undoes another's work

const answerOf = (image) => answers.get(image.id) ?? null;
const guessOf = (image) => image.guess;
const namesIn = (label) => (data.between ? label.split(data.between).filter((name) => classes.includes(name)) : [label]);
const hasKeys = () => getComputedStyle($("undo").lastElementChild).display !== "none";
const labelCount = () => [...answers.values()].filter(Boolean).length;

function show(main, tab, shown) {
  [view, shownAt] = [shown, performance.now()];
  document.activeElement?.blur();
  for (const each of document.querySelectorAll("main")) each.hidden = each.id !== main;
  for (const each of document.querySelectorAll("nav button")) each.ariaCurrent = each.id === tab ? "page" : null;
  for (const name of ["back", "skip", "none", "confirm", "restart"]) if ($(name)) $(name).hidden = !view[name];
  $("undo").disabled = !history.length;
}

// Gives each image its label, and says whether they were stored. Undoing calls `returning`.
async function record(pairs, { fromGrid = false, returning }) {
  const changes = pairs.map(([image, label]) => (
    { id: image.id, label, was: answerOf(image), predicted: guessOf(image), from_grid: fromGrid }));
  const inverse = changes.map((each) => ({ ...each, label: each.was, was: each.label, from_grid: fromGrids.has(each.id), is_undo: true }));
  const lost = await keep(changes);
  if (!lost) return false;
  history.push({ inverse: inverse.filter(({ id }) => !lost.includes(id)), returning });
  if (lost.length) tell(`Another tab or a sheet has answered ${lost.length} of these, and that stands`);
  return true;
}

async function undo() {
  if (!history.length) return;
  const { inverse, returning } = history.at(-1);
  const lost = await keep(inverse);
  if (!lost) return;
  history.pop();
  tell(lost.length ? "Another tab or a sheet has changed that since, and it stands" : "Undone");
  returning();
}

// One thing at a time and in order, so that a quick typist's keys wait for the answer before them.
let queue = Promise.resolve(), waiting = 0;
function inTurn(action) {
  waiting += 1;
  queue = queue.then(action).catch(reportError).finally(() => { waiting -= 1; });
}

// The second click of a double click would land on the next image, unseen.
function onClick(element, action) {
  element?.addEventListener("click", (event) => {
    if (event.detail) element.blur();
    if (event.detail < 2) inTurn(action);
  });
}

function enlarge(image) {
  $("enlarged").firstElementChild.src = image.picture.startsWith("data:") ? image.picture : `${image.picture}?large`;
  $("enlarged").showModal();
}

const shortcuts = { z: undo }; // with Ctrl

function actionOf({ key, ctrlKey, metaKey, altKey, target }) {
  if ($("enlarged").open) return () => $("enlarged").close();
  if (ctrlKey || metaKey) return altKey || (key === "z" && target === $("search")) ? null : shortcuts[key.toLowerCase()];
  if (altKey || (target.matches("button:not(.tile, [role=checkbox]), a") && (key === "Enter" || key === " "))) return null;
  return view.key?.(key) ?? (key === "Backspace" && target !== $("search") ? undo : null);
}

document.addEventListener("keydown", (event) => {
  if (event.isComposing) return;
  const { key, ctrlKey, metaKey, altKey, repeat } = event;
  if (waiting && key !== "Tab" && !/^F\d/.test(key) && !ctrlKey && !metaKey && !altKey) {
    event.preventDefault();
    if (!repeat) inTurn(() => (actionOf({ key, target: document.activeElement }) ?? (() => typeLate(key)))());
    return;
  }
  const action = actionOf(event);
  if (!action) return beginSearch(event);
  event.preventDefault();
  if (!repeat || /Up|Down/.test(key)) inTurn(action); // a key that is held labels one image
});
document.querySelector("nav").addEventListener("click", () => tell(""), { capture: true });
$("enlarged").onclick = () => $("enlarged").close();
onClick($("undo"), undo);
for (const name of ["back", "skip", "none", "confirm", "restart"]) onClick($(name), () => view[name]?.());
