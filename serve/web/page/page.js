// What the page says of the server, and what it does when the user acts.

const LOOK_SECONDS = 2;
const GREY_PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNoAAAAggCBd81ytgAAAABJRU5ErkJggg==";
const HARDWARE = { CPUExecutionProvider: "the CPU", CUDAExecutionProvider: "a GPU", TensorrtExecutionProvider: "a GPU" };

let info = null;
let trouble = ""; // with the server; it hides the news while it lasts
let news = "";
const batch = new Batch(() => info);

const counted = (count, one, many) => `${count} ${count === 1 ? one : many}`;
const forShell = (text) => (/^[\w:/.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

function drawNotice() {
  const [notice, text] = [byId("notice"), trouble || news];
  if (notice.textContent !== text) notice.textContent = text; // or a screen reader would say it at each look
  Object.assign(notice, { hidden: !text, className: trouble ? "trouble" : "" });
}

function drawModel() {
  const { model_file: file, target, classes, novelty_threshold: threshold } = info;
  byId("model").textContent =
    `The model ${file} was adapted to pictures from “${target}”, and runs on ${HARDWARE[info.provider]} ` +
    `in ${info.precision}. ` +
    (threshold === undefined ? "" : `It calls a picture unfamiliar if its novelty is above ${threshold}. `) +
    `It knows ${counted(classes.length, "class", "classes")}:`;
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
  if (!admitted) byId("token").select();
  if (!admitted || token) byId(admitted ? "choose" : "token").focus();
}

async function look() {
  try {
    const [before, now] = [info, await fetchInfo()];
    [info, trouble] = [now, ""];
    if (before && before.model_id !== now.model_id) news = "The server now runs another model.";
    if (JSON.stringify(before) !== JSON.stringify(now) || byId("drop-zone").hidden) drawModel();
    if (byId("drop-zone").hidden) letIn(true);
    batch.markOutdated();
  } catch (error) {
    trouble = error.needsToken ? error.message : `${error.message} Check that it is running; this page keeps trying.`;
    if (error.needsToken) letIn(false);
    batch.stop(error);
  }
  drawNotice();
}

function add(files) {
  if (byId("drop-zone").hidden) return;
  const visible = files.filter(({ path }) => !isHidden(path));
  const named = visible.filter(({ path }) => !path.includes("/"));
  const found = visible.filter(({ path }) => path.includes("/") && looksLikeImage(path)).sort(byPath);
  const others = visible.length - named.length - found.length;
  if (named.length + found.length === 0) news = "There are no images in that.";
  else {
    news = others ? `Left out ${counted(others, "file that is no image", "files that are no images")}.` : "";
    byId("api").open = false;
    batch.add(named.concat(found));
  }
  drawNotice();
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
byId("stop").addEventListener("click", () => batch.stop());
byId("save").addEventListener("click", () => download("predictions.csv", toCsv(batch.jobs)));
for (const action of ["retry", "clear"]) {
  byId(action).addEventListener("click", () => {
    news = "";
    drawNotice();
    batch[action]();
  });
}
for (const link of byId("api").querySelectorAll("a")) {
  link.addEventListener("click", async (event) => {
    if (!token) return;
    event.preventDefault(); // a link cannot carry the token
    const route = link.getAttribute("href");
    download(route, (await request(route, INFO_SECONDS)).text);
  });
}
document.addEventListener("paste", async ({ clipboardData }) => {
  if (clipboardData.files.length) add(await dropped(clipboardData));
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", async (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  add(await dropped(event.dataTransfer));
});

// Looking again and again is how the page learns of a restart, a new model, or a server that hangs.
(async () => {
  for (;;) {
    if (byId("sign-in").hidden && !(document.hidden && info)) await look();
    await sleep(LOOK_SECONDS);
  }
})();
