// One image beside its likeliest classes, with a search that can also name a new class.
// Where an image has several labels, a choice is ticked, and the set is confirmed as a whole.
const MOST_FOUND = 30;
let asked = null, choices = [], active = 0;

// Where the classes are digits, the key 7 must mean the class 7. Where a name begins with one, it is typed.
const namedByDigits = () => classes.every((name) => /^\d$/.test(name));
const digitsAreTyped = () => !namedByDigits() && classes.some((name) => /^\d/.test(name));
const noneKey = () => (namedByDigits() || digitsAreTyped() ? "-" : "0");
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").replace(/[\s_-]+/g, " ").trim().toLowerCase();

// `next` follows an answer. `back` leaves the image as it is, and so does `next` where there is no `skips`.
function ask(image, options) {
  const { title, tab, next, back, fromGrid = false, skips = true, returning = () => ask(image, options) } = options;
  async function answer(label) {
    tell(label ? `Labelled as ${label}` : "Skip only what you cannot tell: each random skip widens the range downwards");
    if (await record([[image, label]], { fromGrid, returning })) await next();
  }
  // A skip erases no label, unless that came from a glance at a grid and a closer look cannot confirm it.
  const skip = skips && (() => (answerOf(image) && !fromGrids.has(image.id) ? next(true) : answer(SKIP)));
  const ticked = new Set(data.between ? namesIn(answerOf(image) || guessOf(image)) : []);
  const confirm = data.between && (() => answer(classes.filter((name) => ticked.has(name)).join(data.between) || data.none));
  asked = { image, ticked, choose: data.between ? tick : answer };
  show("question", tab, { key: questionKey, back, skip, confirm, none: data.none && (() => answer(data.none)) });
  $("none").lastElementChild.textContent = noneKey();
  $("picture").src = image.picture;
  $("kind").textContent = title;
  $("name").textContent = answerOf(image) ? `You said: ${answerOf(image)}` : image.name.split(/[/\\]/).pop();
  $("name").title = image.name;
  $("search").placeholder = data.reserved ? "Type to search, or to name a new class" : "Type to search";
  if (data.between && hasKeys()) $("search").placeholder = "Type to search, or tick with a digit, or ↑ ↓ Space";
  endSearch();
}

function tick(name) {
  if (name === data.none) asked.ticked.clear();
  else if (!asked.ticked.delete(name)) asked.ticked.add(name);
  endSearch();
  activate(Math.max(0, choices.findIndex((choice) => choice.name === name)));
}

function endSearch() {
  $("search").value = "";
  $("search").blur();
  showChoices();
}

// The very name comes first, then names that begin so, then the rest; among equals, the likelier.
function search(query, chances) {
  const rank = (name) => (plain(name) === query) * 4 + plain(name).startsWith(query) * 2 + (chances.get(name) ?? 0);
  const found = [...classes, ...(data.none ? [data.none] : [])].filter((name) => query.split(" ").every((word) => plain(name).includes(word)));
  return found.sort((first, second) => rank(second) - rank(first)).slice(0, MOST_FOUND);
}

function canBeNew(name) {
  const isTaken = (other) => plain(other) === plain(name) || Number(other) === Number(name);
  return data.reserved && /^[\p{L}\p{N}][^\p{C}\\]*$/u.test(name) && ![...classes, ...data.reserved.filter(Boolean)].some(isTaken);
}

function showChoices() {
  const chances = new Map(asked.image.likeliest), given = answerOf(asked.image);
  const typed = $("search").value.trim().replace(/\s+/g, " ").normalize();
  const added = classes.filter((name) => !data.classes.includes(name));
  const isOffered = (name) => name === data.none || classes.includes(name); // an added class goes with its last image
  const names = typed ? search(plain(typed), chances) : [...new Set([...chances.keys(), ...added, ...namesIn(given || guessOf(asked.image)), ...asked.ticked])].filter(isOffered);
  const keyOf = (name, rank) => (typed || digitsAreTyped() ? "" : namedByDigits() ? name : rank < 9 ? `${rank + 1}` : "");
  choices = names.map((name, rank) => ({ name, key: name === data.none ? "" : keyOf(name, rank) }));
  if (canBeNew(typed)) choices.push({ name: typed, key: "", isNew: true });
  $("choices").replaceChildren(...choices.map((choice) => choiceButton(choice, chances.get(choice.name))));
  if (!choices.length) $("choices").textContent = `No class has such a name.${hasKeys() ? " Esc goes back." : ""}`;
  if (data.between) {
    $("confirm").replaceChildren("Confirm ", make("kbd", { textContent: "Enter" }));
    $("ticked").textContent = classes.filter((name) => asked.ticked.has(name)).join(data.between) || data.none;
  }
  // A slip of the fingers must not make a class, so Enter takes a new name only after ↓.
  activate(typed ? (names.length ? 0 : -1) : Math.max(0, names.indexOf(given)));
}

function choiceButton({ name, isNew }, chance = 0) {
  const button = $("choice").content.firstElementChild.cloneNode(true), part = (selector) => button.querySelector(selector);
  part(".name").textContent = isNew ? `Add the new class “${name}”` : name;
  part(".chance").hidden = chance < 0.005;
  part("i").style.width = `${70 * chance}%`;
  part("small").textContent = `${Math.round(100 * chance)}%`;
  part(".examples").append(...(examples.get(name) ?? []).map((src) => make("img", { src, alt: "" })));
  const own = asked;
  if (data.between) Object.assign(button, { role: "checkbox", ariaChecked: own.ticked.has(name), tabIndex: -1 });
  onClick(button, () => own === asked && own.choose(name));
  return button;
}

const isTicking = () => data.between && !$("search").value.trim();
const keyOfActive = ({ key }) => (isTicking() ? key || "Space" : "Enter");

function activate(rank) {
  active = Math.min(rank, choices.length - 1);
  [...$("choices").children].forEach((button, own) => {
    button.classList.toggle("active", own === active);
    button.firstElementChild.textContent = own === active ? keyOfActive(choices[own]) : choices[own].isNew ? "↓" : choices[own].key;
    if (own === active) button.scrollIntoView({ block: "nearest" });
  });
  hintAtMore();
}

function hintAtMore() {
  const bottom = $("choices").getBoundingClientRect().bottom;
  const below = [...$("choices").children].filter((each) => each.getBoundingClientRect().bottom > bottom + 8).length;
  if ($("more").hidden === Boolean(below)) {
    $("more").hidden = !below;
    if (below) return hintAtMore(); // the hint takes room itself
  }
  $("more").textContent = `${below} more ↓`;
}

function questionKey(key) {
  const chooseActive = () => choices[active] && asked.choose(choices[active].name);
  const always = {
    Enter: isTicking() ? view.confirm : chooseActive,
    ArrowDown: () => activate(active + 1),
    ArrowUp: () => activate(Math.max(0, active - 1)),
    Escape: document.activeElement === $("search") || view.skip ? endSearch : view.back,
  };
  if (document.activeElement === $("search") || always[key]) return always[key];
  const picked = choices.find((choice) => choice.key === key);
  if (picked) return () => asked.choose(picked.name);
  const others = { ArrowRight: view.skip, " ": data.between ? chooseActive : view.skip, ArrowLeft: view.back, [noneKey()]: view.none };
  return { ...others, "/": () => $("search").focus(), "+": () => enlarge(asked.image) }[key] || null;
}

function beginSearch({ key, ctrlKey, metaKey }) {
  const isOfAName = /^(\p{L}|Process|Dead)$/u.test(key) || (/^\d$/.test(key) && digitsAreTyped());
  if (isOfAName && !ctrlKey && !metaKey && !$("question").hidden) $("search").focus(); // and the key lands there
}

function typeLate(key) {
  beginSearch({ key });
  if (document.activeElement !== $("search")) return;
  if (key === "Backspace") $("search").value = $("search").value.slice(0, -1);
  else if ([...key].length === 1) $("search").value += key;
  showChoices();
}

$("search").oninput = showChoices;
$("choices").onscroll = window.onresize = hintAtMore;
$("more").onclick = () => $("choices").scrollBy({ top: 0.8 * $("choices").clientHeight, behavior: "smooth" });
$("picture").onclick = () => enlarge(asked.image);
