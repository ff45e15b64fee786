// What the page says of the server, and what it does when the user acts.

const LOOK_SECONDS = 2;
const GREY_PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNoAAAAggCBd81ytgAAAABJRU5ErkJggg==";
const HARDWARE = { CPUExecutionProvider: "the CPU", CUDAExecutionProvider: "a GPU", TensorrtExecutionProvider: "a GPU" };

let info = null;
const batch = new Batch(() => info);
const queue = new ReviewQueue();

const counted = (count, one, many) => `${count} ${count === 1 ? one : many}`;
const forShell = (text) => (/^[\w:/.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

// `id` is "trouble", with the server, "news" or "queue-note".
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text; // or a screen reader would say it at each look
  byId(id).hidden = !text;
}

function aboutTheModel({ identity, review, thresholds, keeps_images: keeps }) {
  const { id, backbone, date, measured } = identity;
  const sentences = [`It is model ${id}${backbone ? `, built on ${backbone} and exported on ${date}` : ""}.`];
  const figure = thresholds ? "mean average precision" : "accuracy";
  if (measured) {
    const value = percent.format(measured.mean_average_precision ?? measured.accuracy);
    const range = measured.interval.map(percent.format).join(" to ");
    const images = measured.images ? ` (${counted(measured.images, "image", "images")})` : "";
    sentences.push(`Its ${figure} is ${value}, with a 95% range of ${range}, on ${measured.on}${images}.`);
  } else sentences.push(`Its file gives no measured ${figure}.`);
  if (thresholds) sentences.push("A picture gets every class whose probability reaches the mark on its bar, which may be none.");
  if (review?.min_accuracy) {
    sentences.push(`Answers that are not for review are meant to be at least ${percent.format(review.min_accuracy)} right.`);
  }
  if (keeps) sentences.push("This server keeps a sample of the pictures that it is sent.");
  return sentences.join(" ");
}

function drawModel() {
  const { model_file: file, target, classes, novelty_threshold: threshold } = info;
  byId("model").textContent =
    `The model ${file} was adapted to pictures from “${target}”, and runs on ${HARDWARE[info.provider]} ` +
    `in ${info.precision}. ` +
    (threshold === undefined ? "" : `It calls a picture unfamiliar if its novelty is above ${threshold}. `) +
    `It knows ${counted(classes.length, "class", "classes")}:`;
  byId("identity").textContent = aboutTheModel(info);
  byId("classes").replaceChildren(...classes.map((name) => element("li", name)));
  const header = token ? ' -H "Authorization: Bearer $DWT_MEC_TOKEN"' : "";
  const curl = `curl ${forShell(new URL("classify", location).href)}${header}`;
  byId("first-call").textContent = `${curl} -d '{"image": "${GREY_PIXEL}"}'`;
  byId("file-call").textContent = `${curl} -F image=@photo.jpg`;
  byId("needs-token").hidden = !token;
}

function letIn(admitted) {
  byId("sign-in").hidden = admitted;
  for (const id of ["drop-zone", "classes", "api"]) byId(id).hidden = !admitted;
  if (!admitted) byId("queue").hidden = true;
  if (!admitted) byId("token").select();
  if (!admitted || token) byId(admitted ? "choose" : "token").focus();
}

async function look() {
  try {
    const [before, now] = [info, await fetchInfo()];
    info = now;
    say("trouble", "");
    if (before && before.model_id !== now.model_id) say("news", "The server now runs another model.");
    if (JSON.stringify(before) !== JSON.stringify(now) || byId("drop-zone").hidden) drawModel();
    if (byId("drop-zone").hidden) letIn(true);
    batch.serverIsBack();
    batch.markOutdated();
    queue.count(info);
  } catch (error) {
    say("trouble", error.message + (error.needsToken ? "" : " Check that it is running; this page keeps trying."));
    if (error.needsToken) letIn(false);
    batch.stop(error);
  }
}

async function add(finding) {
  if (byId("drop-zone").hidden) return;
  say("news", "Looking for images…"); // a large folder takes a while
  const visible = (await finding).filter(({ path }) => !isHidden(path));
  const named = visible.filter(({ path }) => !path.includes("/"));
  const found = visible.filter(({ path }) => path.includes("/") && looksLikeImage(path)).sort(byPath);
  const others = visible.length - named.length - found.length;
  if (named.length + found.length === 0) return say("news", "No images were found in that.");
  say("news", others ? `Left out ${counted(others, "file that is not an image", "files that are not images")}.` : "");
  byId("api").open = byId("queue").open = false;
  batch.add(named.concat(found));
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold other letters, and no token has them.
  token = byId("token").value.trim().replace(/[^!-~]/g, "?");
  look();
});
for (const [button, input] of [["choose", "files"], ["choose-folder", "folder"]]) {
  byId(button).addEventListener("click", () => byId(input).click());
  byId(input).addEventListener("change", ({ target }) => {
    add(chosen(target.files));
    target.value = ""; // or choosing the same again would do nothing
  });
}
byId("files").accept += `,${EXTENSIONS}`;
for (const action of ["stop", "retry", "save", "clear"]) {
  byId(action).addEventListener("click", ({ detail: clicks }) => {
    if (clicks > 1) return; // the first click of two has put another button here
    if (action === "retry" || action === "clear") say("news", "");
    batch[action]();
  });
}
byId("queue").addEventListener("toggle", ({ target }) => target.open && queue.draw(info));
byId("queue-again").addEventListener("click", async () => {
  byId("queue").scrollIntoView();
  await queue.draw(info);
});
byId("more").addEventListener("click", () => batch.showMore());
byId("only-doubtful").addEventListener("change", () => batch.draw());
for (const link of byId("api").querySelectorAll("a")) {
  link.addEventListener("click", async (event) => {
    if (!token) return;
    event.preventDefault(); // a link cannot carry the token
    const route = link.getAttribute("href");
    await request(route, INFO_SECONDS).then(({ text }) => download(route, text), look);
  });
}
window.addEventListener("beforeunload", (event) => {
  if (batch.unsaved) event.preventDefault(); // the browser then asks
});
document.addEventListener("paste", ({ clipboardData }) => {
  if (clipboardData.files.length) add(dropped(clipboardData));
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  add(dropped(event.dataTransfer));
});

// Looking again and again is how the page learns of a restart, a new model, or a server that hangs.
(async () => {
  for (;;) {
    if (byId("sign-in").hidden && !(document.hidden && info)) await look();
    await sleep(LOOK_SECONDS);
  }
})();
