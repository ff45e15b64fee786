// The app: the server keeps the answers, and chooses the images with a model that learns from them.
const MILLISECONDS_BETWEEN_LOOKS = 400, MILLISECONDS_TO_SEE = 400;
const percent = (share) => `${Math.round(100 * share)}%`;
const trail = []; // the random images that this tab has shown
let state = null, looking = null, wantsRandom = false;

async function call(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  try {
    const response = await fetch(path, options), content = await response.json();
    if (response.ok || body) complain(response.ok ? "" : `Not done: ${content.error}.`);
    return response.ok ? content : null;
  } catch {
    complain("The app does not answer. Start dwt-mec label again, and try once more. Your earlier answers are saved.");
    return null;
  }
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
  if (withAnswers) [classes, answers] = [state.classes, new Map(Object.entries(state.answers))];
  const { measured, finishing } = state;
  $("count").textContent = `${labelCount()} labelled${state.learning ? ", learning…" : ""}`;
  $("bar").firstElementChild.style.width = percent(Math.min(1, state.sampled / state.sample_size));
  $("measured").textContent = measured ? `Accuracy ${percent(measured.accuracy)}, from ${percent(measured.low)} to ${percent(measured.high)}.` : "";
  $("advice").textContent = state.advice;
  showFinishing(finishing);
  for (const { picture } of [...state.random, ...state.grid]) make("img", { src: picture }); // ahead of time
  clearTimeout(looking);
  if (state.learning || finishing.doing) looking = setTimeout(look, MILLISECONDS_BETWEEN_LOOKS);
}

async function look() {
  const before = state, reply = await fetch("state").then((response) => response.json()).catch(() => null);
  if (state !== before) return; // an answer has overtaken it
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
  const shownAt = performance.now();
  async function confirm() {
    const isLoading = tiles().some((tile) => !tile.firstElementChild.complete);
    if (isLoading || performance.now() - shownAt < MILLISECONDS_TO_SEE) return; // the key was meant for the last screen
    const { scrollTop, clientHeight, scrollHeight } = $("tiles");
    if (scrollTop + clientHeight < scrollHeight - 40) {
      tell("Look at these too, and confirm again");
      return $("tiles").scrollBy(0, 0.9 * clientHeight);
    }
    const rest = images.filter((image) => answerOf(image) === null).map((image) => [image, guessOf(image)]);
    tell("");
    if (await record(rest, { fromGrid: true, returning: () => showGrid(images) })) showGrid();
  }
  wantsRandom = false;
  $("confirm").replaceChildren("The rest are right ", make("kbd", { textContent: "Enter" }));
  const empty = state.learning ? "The model is choosing more images." : "No image is left to choose.";
  showTiles(images, { tab: "to-grid", confirm, empty, groupOf: guessOf });
  if (!$("last").textContent.startsWith("Another tab")) tell("Tap any that is wrong, or use the arrows and Space");
}

async function showAnswers() {
  const images = await call("answered");
  adopt(await call("state"));
  if (images) showTiles(images, { tab: "to-answers", empty: "No answers yet." });
}

function showFinishing({ doing, error, run, verdict, model, command }) {
  $("tally").textContent = `${labelCount()} images are labelled`;
  $("doing").textContent = doing ? `${doing}…` : error ?? "";
  $("train").disabled = Boolean(doing) || !labelCount();
  $("train").textContent = run ? "Train again" : "Train the new run";
  $("train").classList.toggle("primary", !run);
  $("export").disabled = Boolean(doing);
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
onClick($("train"), async () => adopt(await call("finish", {})));
onClick($("export"), async () => adopt(await call("export", {})));
inTurn(afresh(resume));
