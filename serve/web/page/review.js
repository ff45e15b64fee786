// Corrections: the form on a card, and the queue of kept answers that await review.

const NO_CLASS = "None of these";

// A form's choice. `show` takes an answer or a correction, and `read` gives a correction.
function oneOf(classes, form) {
  const choice = form.querySelector("select");
  choice.append(...[...new Set([...classes, NO_CLASS])].map((name) => new Option(name, name)));
  return {
    show: ({ label, unfamiliar }) => (choice.value = [...classes, NO_CLASS].includes(label) && !unfamiliar ? label : ""),
    read: () => ({ label: choice.value }),
  };
}

function anyOf(classes, form) {
  const choice = fromTemplate("ticks");
  const boxes = classes.map((value) => Object.assign(document.createElement("input"), { type: "checkbox", value }));
  form.querySelector("select").replaceWith(choice);
  return {
    show({ label, labels = [label] }) {
      for (const box of boxes) box.checked = labels.includes(box.value);
      for (const box of boxes.toSorted((first, second) => second.checked - first.checked)) {
        choice.appendChild(element("label", box.value)).prepend(box);
      }
    },
    read() {
      const labels = boxes.filter(({ checked }) => checked).map(({ value }) => value);
      return { label: labels.join("; ") || NO_CLASS, labels };
    },
  };
}

// `sendAgain` gives a new answer for the card's picture, should the server no longer keep it.
function correctionForm(answer, info, sendAgain) {
  const form = fromTemplate("correction");
  const [button, outcome] = ["button", "p"].map((tag) => form.querySelector(tag));
  const choice = (info.thresholds ? anyOf : oneOf)(info.classes, form);
  choice.show(answer.corrected ?? answer);
  let replace = answer.corrected !== undefined; // a card is drawn again when the model changes
  const tell = (textContent, className) => Object.assign(outcome, { textContent, className, hidden: !textContent });
  const name = () => (button.textContent = replace ? "Change" : choice.read().label === answer.label ? "Confirm" : "Save");
  if (replace) tell(`Saved as “${answer.corrected.label}”.`, "saved");
  name();
  form.onchange = () => {
    name();
    if (answer.corrected !== undefined) tell(`Saved as “${answer.corrected.label}” until you press Change.`, "earlier");
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    const chosen = choice.read();
    const given = chosen.labels ? { labels: chosen.labels } : chosen;
    button.disabled = true;
    try {
      await sendFeedback(answer.id, given, replace).catch(async (error) => {
        if (error.status !== 410 || !sendAgain) throw error;
        answer.id = (await sendAgain()).id;
        await sendFeedback(answer.id, given, replace);
      });
      [answer.corrected, replace] = [chosen, true];
      tell(`Saved as “${chosen.label}”.`, "saved");
    } catch (error) {
      replace ||= error.status === 409;
      tell(`Not saved. ${error.message.replace(/add "replace": true/, "press Change")}`, "error");
    }
    button.disabled = false;
    name();
  };
  return form;
}

// Its cards change only when asked, so that none moves under a click, and a slip can be mended.
class ReviewQueue {
  async count(info) {
    byId("queue").hidden = !info.keeps_images;
    if (info.keeps_images) await this.#fetch().catch(() => {}); // the next look tries again
  }

  async draw(info) {
    const list = byId("waiting");
    try {
      const { waiting, answers } = await this.#fetch();
      for (const { src } of list.querySelectorAll("img")) URL.revokeObjectURL(src);
      const cards = answers.map((answer) => this.#card(answer, info));
      list.replaceChildren(...cards);
      const more = waiting > answers.length ? `These are the latest ${answers.length}. ` : "";
      say("queue-note", waiting ? `${more}Give each its right label${info.thresholds ? "s" : ""}.` : "No doubtful answer is waiting.");
      for (const [place, card] of cards.entries()) if (card.isConnected) await this.#picture(card, answers[place].id);
    } catch (error) {
      say("queue-note", error.message);
    }
  }

  async #fetch() {
    const queue = read(await request("queue", INFO_SECONDS));
    byId("queue-count").textContent = queue.waiting;
    return queue;
  }

  #card(answer, info) {
    const card = fromTemplate("card");
    const state = answer.unfamiliar ? "unfamiliar" : "classified";
    card.dataset.state = state;
    card.querySelector(".name").textContent = `${new Date(1000 * answer.time).toLocaleString()} · model ${answer.model}`;
    const top = answer.labels ? answer.top : answer.top.slice(0, TOP_K);
    card.querySelector(".answer").append(...describe(state, { ...answer, top }, null, info));
    card.append(correctionForm(answer, info));
    return card;
  }

  // An <img> could not send the token.
  async #picture(card, id) {
    const [{ blob }, image] = [await request(`picture?id=${id}`, STORE_SECONDS, { asBlob: true }), card.querySelector("img")];
    if (blob) image.src = URL.createObjectURL(blob);
    else image.replaceWith("No preview");
  }
}
