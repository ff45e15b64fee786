// Names come from files and from the model, so they reach the page through textContent alone.

const TOP_K = 3;
const PARALLEL_UPLOADS = 4;
const RETRIES = 5;

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const percent = new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 });

let token = "";
let uploading = 0;
const waiting = [];

// Routes are relative, so that the page works under a proxy's prefix.
async function call(route, body, retries = RETRIES) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(route, { method: body ? "POST" : "GET", headers, body }).catch(() => {
    throw new Error("The server cannot be reached.");
  });
  if (response.status === 503 && retries > 0) {
    await new Promise((resume) => setTimeout(resume, 1000));
    return call(route, body, retries - 1);
  }
  if (response.status === 401) {
    askForToken();
    throw new Error(token ? "That token is wrong." : "This server needs its access token.");
  }
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? `The server answered ${response.status}.`);
  return answer;
}

function notify(text) {
  byId("notice").textContent = text ?? "";
  byId("notice").hidden = !text;
}

function askForToken() {
  byId("sign-in").hidden = false;
  byId("drop-zone").hidden = true;
  byId("token").select();
  byId("token").focus();
}

async function connect() {
  try {
    const info = await call("info");
    const provider = info.provider.replace("ExecutionProvider", "");
    byId("model").textContent =
      `${info.classes.length} classes · domain: ${info.target} · ${info.precision} on ${provider}`;
    byId("sign-in").hidden = true;
    byId("drop-zone").hidden = false;
    if (token) byId("choose").focus();
    notify(null);
  } catch (error) {
    notify(error.message);
  }
}

function add(files) {
  if (byId("drop-zone").hidden) return;
  const jobs = [...files].map((file) => ({ file, card: newCard(file) }));
  byId("results").prepend(...jobs.map((job) => job.card));
  waiting.push(...jobs);
  while (uploading < PARALLEL_UPLOADS && waiting.length) uploadWaiting();
}

function newCard(file) {
  const card = fromTemplate("card");
  card.querySelector(".name").textContent = file.name;
  const preview = card.querySelector("img");
  preview.onload = () => URL.revokeObjectURL(preview.src);
  preview.onerror = () => {
    URL.revokeObjectURL(preview.src);
    preview.replaceWith("No preview"); // the server reads formats that a browser cannot show
  };
  preview.src = URL.createObjectURL(file);
  return card;
}

async function uploadWaiting() {
  uploading += 1;
  while (waiting.length) await classify(waiting.shift());
  uploading -= 1;
}

async function classify({ file, card }) {
  const form = new FormData();
  form.append("image", file);
  form.append("top_k", TOP_K);
  try {
    const prediction = await call("classify", form);
    card.querySelector("h2").textContent = prediction.label;
    card.querySelector(".bars").append(...prediction.top.map(newBar));
    card.querySelector(".unfamiliar").hidden = !prediction.unfamiliar;
    if ("novelty" in prediction) {
      card.querySelector(".novelty").textContent = `Novelty ${prediction.novelty.toFixed(2)}`;
    }
  } catch (error) {
    card.querySelector("h2").textContent = "Not classified";
    Object.assign(card.querySelector(".error"), { textContent: error.message, hidden: false });
  }
  card.ariaBusy = "false";
}

function newBar({ label, probability }) {
  const bar = fromTemplate("bar");
  bar.querySelector(".label").textContent = label;
  bar.querySelector(".percent").textContent = percent.format(probability);
  bar.querySelector(".fill").style.width = `${100 * probability}%`;
  return bar;
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold other letters, and no token has them.
  token = byId("token").value.trim().replace(/[^!-~]/g, "?");
  connect();
});
byId("choose").addEventListener("click", () => byId("files").click());
byId("files").addEventListener("change", ({ target }) => {
  add(target.files);
  target.value = ""; // or choosing the same file again would do nothing
});
document.addEventListener("paste", (event) => add(event.clipboardData.files));
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  add(event.dataTransfer.files);
});

connect();
