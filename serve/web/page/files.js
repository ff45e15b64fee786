// Files in and out: what was dropped or chosen, and the CSV.

const EXTENSIONS = []; // the server fills in those that it reads

// A file that the user names is always tried. In a folder, a DICOM file often has no extension, or a number.
function looksLikeImage(path) {
  const extension = path.toLowerCase().match(/\.[^./]*$/)?.[0];
  return !extension || /^\.\d+$/.test(extension) || EXTENSIONS.includes(extension);
}

const isHidden = (path) => path.split("/").slice(1).some((part) => /^(\.|__MACOSX$)/.test(part));
const byPath = (first, second) => first.path.localeCompare(second.path, "en", { numeric: true });

const chosen = (files) => [...files].map((file) => ({ file, path: file.webkitRelativePath || file.name }));

async function dropped(transfer) {
  // The items are emptied at the first await.
  const items = [...transfer.items].filter((item) => item.kind === "file");
  const tops = items.map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  const lists = tops.map(async ([entry, file]) => (entry?.isDirectory ? within(entry) : chosen([file])));
  return (await Promise.all(lists)).flat();
}

async function within(entry) {
  const path = entry.fullPath.slice(1);
  if (isHidden(path)) return [];
  try {
    if (entry.isFile) return [{ path, file: await new Promise((...ends) => entry.file(...ends)) }];
    const [reader, children] = [entry.createReader(), []];
    // One call gives a hundred at the most.
    for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length; ) {
      children.push(...some);
    }
    return (await Promise.all(children.map(within))).flat();
  } catch (error) {
    return [{ path, file: Object.assign(new Blob(), { arrayBuffer: () => Promise.reject(error) }) }];
  }
}

// As in predictions.csv, a name that a spreadsheet would run as a formula gets a leading apostrophe.
function cell(value = "") {
  if (typeof value === "number") return value.toFixed(6);
  const text = String(value).replace(/^['\s]*[=+\-@＝＋－＠\t\r\n]/, "'$&");
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function toCsv(jobs) {
  const columns = ["path", "label", "confidence", "error", "unfamiliar", "novelty", "model"];
  if (jobs.some(({ answer }) => answer?.review !== undefined)) columns.push("review");
  columns.push("predicted"); // it tells the labels that a person has corrected from the model's own
  const rows = jobs.map(({ path, answer, error }) => ({ path, error, ...answer, label: (answer?.corrected ?? answer)?.label, predicted: answer?.label }));
  const lines = [columns, ...rows.map((row) => columns.map((name) => cell(row[name])))];
  return lines.map((cells) => `${cells.join(",")}\r\n`).join("");
}

function download(name, text) {
  const link = Object.assign(document.createElement("a"), { download: name });
  link.href = URL.createObjectURL(new Blob([text]));
  link.click();
  sleep(60).then(() => URL.revokeObjectURL(link.href));
}
