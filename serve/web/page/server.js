// Talking to the server. Routes are relative, so that the page works under a proxy's prefix.

const TOP_K = 3;
const TRIES_WHEN_BUSY = 6;
const INFO_SECONDS = 7;
const STORE_SECONDS = 30;
const ANSWER_SECONDS = 130; // the server gives up first: a minute for the upload, and one for the answer

let token = "";

// The trouble is the server's, not one file's, so the other files need not be tried.
class ServerTrouble extends Error {}

const sleep = (seconds) => new Promise((resume) => setTimeout(resume, 1000 * seconds));
const sentence = (text) => text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".");

async function request(route, seconds, { body, signal, asBlob } = {}) {
  const late = AbortSignal.timeout(1000 * seconds);
  const headers = { "Content-Type": "application/octet-stream" };
  if (token) headers.Authorization = `Bearer ${token}`;
  try {
    const either = signal ? AbortSignal.any([signal, late]) : late;
    const options = { method: body ? "POST" : "GET", headers, body, signal: either, cache: "no-store" };
    const response = await fetch(route, options);
    if (asBlob && response.ok) return { blob: await response.blob() };
    return { status: response.status, headers: response.headers, text: await response.text() };
  } catch {
    signal?.throwIfAborted();
    throw new ServerTrouble(late.aborted ? "The server is not answering." : "The server cannot be reached.");
  }
}

function read({ status, text }) {
  if (status === 401) {
    const message = token ? "That token is wrong." : "This server needs its access token.";
    throw Object.assign(new ServerTrouble(message), { needsToken: true });
  }
  if (status === 503) throw new ServerTrouble("The server is too busy.");
  if (status >= 500 && status !== 507) throw new ServerTrouble("The server is not answering.");
  let answer;
  try {
    answer = JSON.parse(text);
  } catch {
    if (status === 413) throw new Error("The file is too large for this server; scale it down.");
    throw new ServerTrouble("Something other than the classifier answered at this address.");
  }
  if (status === 200) return answer;
  throw Object.assign(new Error(sentence(String(answer.error || "the server refused the file"))), { status });
}

// One miss proves little: the browser may have been busy, or the laptop asleep.
async function fetchInfo() {
  const ask = () => request("info", INFO_SECONDS);
  return read(await ask().catch(ask));
}

// `given` has `label` or `labels`.
async function sendFeedback(id, given, replace) {
  return read(await request("feedback", STORE_SECONDS, { body: JSON.stringify({ id, ...given, replace }) }));
}

async function classifyFile(file, mostBytes, signal, withHeatMap = false) {
  if (file.size > mostBytes) {
    throw new Error(`The file is larger than the ${mostBytes / 1e6} MB that this server takes; scale it down.`);
  }
  // Read first, since fetch reports a file that has gone just as it does a server that has.
  const body = await file.arrayBuffer().catch(() => {
    throw new Error("The file cannot be read. If it has moved or changed, choose it again.");
  });
  for (let tries = 1; ; tries += 1) {
    const route = `classify?top_k=${TOP_K}${withHeatMap ? "&heat_map=true" : ""}`;
    const response = await request(route, ANSWER_SECONDS, { body, signal });
    if (response.status !== 503 || tries === TRIES_WHEN_BUSY) {
      return { ...read(response), model: response.headers.get("Model-Id") };
    }
    await sleep(1);
  }
}
