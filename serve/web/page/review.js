// Corrections: the form on a card, and the queue of kept answers that await review.

const NO_CLASS = "None of these";

// `sendAgain` gives a new answer for the card's picture, should the server no longer keep it.
function correctionForm(answer, info, sendAgain) {
  const form = fromTemplate("correction");
  const [choice, button, outcome] = ["select", "button", "p"].map((tag) => form.querySelector(tag));
  choice.append(...[...new Set([...info.classes, NO_CLASS])].map((name) => new Option(name, name)));
  choice.value = info.classes.includes(answer.label) && !answer.unfamiliar ? answer.label : "";
  let replace = answer.corrected !== undefined; // a card is drawn again when the model changes
  const tell = (textContent, className) => Object.assign(outcome, { textContent, className, hidden: !textContent });
  const name = () => (button.textContent = replace ? "Change" : choice.value === answer.label ? "Confirm" : "Save");
  if (replace) tell(`Saved as “${(choice.value = answer.corrected)}”.`, "saved");
  name();
  choice.onchange = () => {
    name();
    if (answer.corrected !== undefined) tell(`Saved as “${answer.corrected}” until you press Change.`, "earlier");
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    const label = choice.value;
    button.disabled = true;
    try {
      await sendFeedback(answer.id, label, replace).catch(async (error) => {
        if (error.status !== 410 || !sendAgain) throw error;
        answer.id = (await sendAgain()).id;
        await sendFeedback(answer.id, label, replace);
      });
      [answer.corrected, replace] = [label, true];
      tell(`Saved as “${label}”.`, "saved");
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
      say("queue-note", waiting ? `${more}Give each its right label.` : "No doubtful answer is waiting.");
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
    card.querySelector(".answer").append(...describe(state, { ...answer, top: answer.top.slice(0, TOP_K) }, null, info));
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
