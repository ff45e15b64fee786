// The app: the server keeps the answers, and chooses the images with a model that learns from them.
const MILLISECONDS_BETWEEN_LOOKS = 400, MILLISECONDS_BETWEEN_TRIES = 1500, MILLISECONDS_TO_SEE = 700;
const percent = (share) => `${Math.round(100 * share)}%`;
const trail = []; // the random images that this tab has shown
let state = null, looking = null, wantsRandom = false, isCutOff = false;

async function call(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  try {
    const response = await fetch(path, options), content = await response.json();
    if (!response.ok) complain(`Not done: ${content.error}.`);
    else if (body || isCutOff) complain("");
    isCutOff = response.status === 403;
    return response.ok ? content : null;
  } catch {
    complain("The app does not answer. Start dwt-mec label again, and this page goes on. Your earlier answers are saved.");
    isCutOff = true;
    return null;
  } finally {
    if (isCutOff) {
      $("doing").textContent = "";
      lookAgain(MILLISECONDS_BETWEEN_TRIES);
    }
  }
}

function lookAgain(milliseconds) {
  clearTimeout(looking);
  looking = setTimeout(look, milliseconds);
}

async function keep(changes) {
  const reply = await call("answers", changes);
  if (!reply) {
    tell("");
    return null;
  }
  adopt(reply);
  return reply.lost;
}

// The figures follow the model. The answers do not, since a change must be checked against what was on show.
function adopt(reply, withAnswers = true) {
  if (!reply) return;
  state = reply;
  if (withAnswers) [classes, answers, fromGrids] = [state.classes, new Map(Object.entries(state.answers)), new Set(state.from_grids)];
  const { finishing, notice } = state;
  $("count").textContent = `${labelCount()} labelled${state.learning ? ", learning…" : ""}`;
  $("bar").firstElementChild.style.width = percent(Math.min(1, state.sampled / state.sample_size));
  $("measured").textContent = state.figures;
  Object.assign($("notice"), { textContent: notice, hidden: !notice || $("fault").textContent.includes(notice) });
  $("advice").textContent = state.advice;
  showFinishing(finishing);
  for (const { picture } of [...state.random, ...state.grid]) make("img", { src: picture }); // ahead of time
  clearTimeout(looking);
  if (state.learning || finishing.doing) lookAgain(MILLISECONDS_BETWEEN_LOOKS);
}

async function look() {
  const before = state, reply = await call("state");
  if (!reply || state !== before) return; // an answer may have overtaken it
  if (!state) return inTurn(afresh(resume));
  adopt(reply, false);
  if (!$("tiles").hidden && !tiles().length && $("to-grid").ariaCurrent) inTurn(() => showGrid());
}

function resume() {
  const isMeasuring = wantsRandom || state.sampled < state.sample_size;
  return isMeasuring && state.random.length ? showRandom(state.random[0]) : showGrid();
}

function showRandom(image) {
  if (!trail.some(({ id }) => id === image.id)) trail.push(image);
  const place = trail.findIndex(({ id }) => id === image.id);
  ask(image, {
    title: "Random, to measure",
    tab: "to-random",
    next: (unchanged) => {
      const later = trail[place + 1] ?? state.random.find(({ id }) => id !== image.id);
      return unchanged && later ? showRandom(later) : resume();
    },
    back: place > 0 && (() => showRandom(trail[place - 1])),
  });
}

function showGrid(images = state.grid.filter((image) => answerOf(image) === null)) {
  async function confirm() {
    // A press that follows a new screen or another press so closely was not meant for what is on show.
    const isHasty = performance.now() - shownAt < MILLISECONDS_TO_SEE;
    shownAt = performance.now();
    if (isHasty || tiles().some((tile) => !tile.firstElementChild.complete)) return tell("Look them over, and then confirm");
    const unseen = tiles().find((tile) => !seen.has(tile.image));
    if (unseen) {
      tell("Look at these too, and confirm again");
      return unseen.scrollIntoView({ block: "start" });
    }
    const rest = images.filter((image) => answerOf(image) === null).map((image) => [image, guessOf(image)]);
    tell("");
    if (await record(rest, { fromGrid: true, returning: () => showGrid(images) })) showGrid();
  }
  wantsRandom = false;
  $("confirm").replaceChildren("The rest are right ", make("kbd", { textContent: "Enter" }));
  const empty = state.learning ? "The model is choosing more images." : "No image is left to choose.";
  showTiles(images, { tab: "to-grid", confirm, empty, groupOf: guessOf });
  if (!$("last").textContent.startsWith("Another tab")) tell(hasKeys() ? "Click any that is wrong, or use the arrows and Space" : "Tap any that is wrong");
}

async function showAnswers() {
  const images = await call("answered");
  adopt(await call("state"));
  if (images) showTiles(images, { tab: "to-answers", empty: "No answers yet." });
}

const counted = (count, thing) => `${count} ${thing}${count === 1 ? "" : "s"}`;

function showFinishing({ doing, error, interrupted, run, verdict, warnings = [], behind, model, command }) {
  const scarce = state.scarce.map(([name, count]) => `The new class “${name}” has only ${counted(count, "image")}.`).join(" ");
  if (scarce !== $("scarce-classes").textContent) $("anyway").checked = false;
  [$("scarce-classes").textContent, $("scarce").hidden] = [scarce, !scarce];
  const isCurrent = Boolean(run) && !behind && !interrupted;
  $("tally").textContent = `${counted(labelCount(), "image")} labelled`;
  $("doing").textContent = doing ? `${doing}…` : error ?? (interrupted ? "The last training was interrupted." : "");
  $("train").disabled = Boolean(doing) || !labelCount() || (Boolean(scarce) && !$("anyway").checked);
  $("train").textContent = interrupted ? "Go on training" : run ? "Train again" : "Train the new run";
  $("train").classList.toggle("primary", !isCurrent);
  $("age").textContent = behind ? `An older run lacks ${counted(behind, "answer")} that you gave or changed since. It is` : "The new run is";
  $("export").textContent = behind ? "Export the older run" : "Export it";
  $("export").classList.toggle("primary", isCurrent && !model);
  $("export").disabled = Boolean(doing);
  $("warnings").replaceChildren(...warnings.map((text) => make("li", { textContent: text })));
  [$("trained").hidden, $("exported").hidden] = [!run, !model];
  for (const [id, text] of Object.entries({ run, verdict, model, command })) $(id).textContent = text ?? "";
}

const afresh = (action) => async () => {
  adopt(await call("state"));
  if (state) action();
};
onClick($("to-random"), afresh(() => {
  wantsRandom = state.sampled >= state.sample_size;
  resume();
}));
onClick($("to-grid"), afresh(() => showGrid()));
onClick($("to-answers"), showAnswers);
onClick($("to-finish"), afresh(() => show("finish", "to-finish", {})));
onClick($("review"), async () => {
  const scarce = new Map(state.scarce), images = await call("answered");
  if (images) showTiles(images.filter((image) => scarce.has(answerOf(image))), { tab: "to-answers" });
});
$("anyway").onchange = () => showFinishing(state.finishing);
onClick($("train"), async () => adopt(await call("finish", {})));
onClick($("export"), async () => adopt(await call("export", {})));
inTurn(afresh(resume));
