// label.html: a fixed list of images, whose answers stay in the browser until they are saved as a file.
const { images, file } = data, cells = new Map(data.cells), STORE = `dwt-mec labels ${data.store}`;
let times = new Map(), saved = new Set(), isForgetful = false;

function load() {
  if (isForgetful) return; // what the browser has kept is older than the answers
  try {
    const kept = JSON.parse(localStorage.getItem(STORE)) ?? { answers: [], times: [] };
    [answers, times, saved] = [new Map(kept.answers), new Map(kept.times), new Set(kept.saved)];
  } catch { /* keep() tells the person */ }
  showProgress();
}

function keep(changes) {
  load();
  const lost = changes.filter(({ id, was }) => (answers.get(id) ?? null) !== was).map(({ id }) => id);
  for (const { id, label } of changes.filter((each) => !lost.includes(each.id))) {
    if (label === null) answers.delete(id);
    else answers.set(id, label);
    times.set(id, new Date().toISOString());
  }
  store();
  showProgress();
  return lost;
}

function store() {
  try {
    localStorage.setItem(STORE, JSON.stringify({ answers: [...answers], times: [...times], saved: [...saved] }));
  } catch {
    complain("This browser keeps nothing for this page, so save before you close it.");
    isForgetful = true;
  }
}

function showProgress() {
  classes = [...new Set([...data.classes, ...(data.between ? [] : answers.values())])].filter((name) => name && name !== data.none);
  $("count").textContent = `${labelCount()} of ${images.length} labelled`;
  $("bar").firstElementChild.style.width = `${(100 * answers.size) / images.length}%`;
}

function resume(after = -1) {
  const later = images.findIndex((image, position) => position > after && answerOf(image) === null);
  const position = later < 0 ? images.findIndex((image) => answerOf(image) === null) : later;
  return position < 0 ? showEnd() : goTo(position);
}

function goTo(position) {
  const image = images[position];
  ask(image, {
    title: `${position + 1}. ${image.random ? "Random, to measure" : "Chosen, to teach"}`,
    tab: "to-images",
    next: (unchanged) => (unchanged && images[position + 1] ? goTo(position + 1) : resume(position)),
    back: position > 0 && (() => goTo(position - 1)),
  });
}

function showEnd() {
  const skipped = images.filter((image) => answerOf(image) === SKIP).length;
  const back = images.length && (() => goTo(images.length - 1));
  show("finish", "to-images", { key: (key) => ({ Enter: save, ArrowLeft: back })[key] || null, back, restart });
  $("tally").textContent = images.length ? `Done: ${labelCount()} labelled` : "Every image has its label already";
  Object.assign($("revisit"), { textContent: `Look again at the ${skipped} skipped`, hidden: !skipped });
}

function showAnswers() {
  showTiles(images.filter((image) => answerOf(image) !== null), { tab: "to-answers", restart, empty: "No answers yet." });
}

async function restart() {
  if (!answers.size || !window.confirm(`Remove all ${answers.size} answers from this page?`)) return;
  await record(images.map((image) => [image, null]), { returning: resume });
  resume();
}

// Only its start can make a cell a formula.
function cellOf(label) {
  const [first = label] = namesIn(label);
  return (cells.get(first) ?? first) + label.slice(first.length);
}

// An answer that an earlier file has, and that was undone since, is written as withdrawn.
function save() {
  load();
  if (!labelCount() && !saved.size) return tell("Nothing to save yet");
  saved = new Set([...saved, ...answers.keys()]);
  store();
  const rows = images.filter(({ id }) => saved.has(id)).map((image) => {
    const label = answerOf(image), isNew = !data.between && label && label !== data.none && !cells.has(label);
    const notes = [times.get(image.id), isNew ? "yes" : "", label === null ? "yes" : "", image.random ? "" : "chosen"];
    return [image.cell, cellOf(guessOf(image)), cellOf(label ?? ""), image.id, ...notes];
  });
  const quoted = (cell) => (/[",\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const lines = [["path", "predicted", "label", "sha256", "time", "new_class", "withdrawn", "asked"], ...rows].map((row) => `${row.map(quoted)}\r\n`);
  make("a", { href: URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" })), download: file }).click();
  tell(`Saved ${labelCount()} labels. If the browser numbers the file, move that one: newer answers win`);
}

window.addEventListener("storage", ({ key }) => key === STORE && load()); // the same page in another tab
shortcuts.s = save;
onClick($("save"), save);
onClick($("save-at-end"), save);
onClick($("to-images"), () => resume());
onClick($("to-answers"), showAnswers);
onClick($("revisit"), showAnswers);
load();
resume();
