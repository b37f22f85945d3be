// Asks for confirmation before a change is made, and reports the outcome.

import { h, show } from "./dom.js";

const NEWS_SHOWN_FOR = 8000;
const TYPING_PAUSE = 250;
let fading;

export function announce(text) {
  const news = document.getElementById("news");
  show(news, text);
  clearTimeout(fading);
  fading = setTimeout(() => show(news), NEWS_SHOWN_FOR);
}

/**
 * `act` takes the form's data, as it is and as it was at first, and returns what to announce. If it
 * fails, the dialog stays open. `preview` says what `act` would do with the data as it is. The focus
 * starts on Cancel, or with `editing` on the first field.
 */
export function ask({ title, detail, fields, verb, act, preview, editing }) {
  const previewLine = preview && h("p", { class: "preview", "aria-live": "polite" });
  const problem = h("p", { role: "alert", class: "problem" });
  const close = () => dialog.close();
  const cancel = h("button", { type: "button", autofocus: !editing, onclick: close }, "Cancel");
  const confirm = h("button", { class: "primary" }, verb);

  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    try {
      announce(await act(new FormData(form), untouched));
      close();
    } catch (error) {
      if (dialog.open) show(problem, error.message);
      else announce(error.message);
    }
    confirm.ariaDisabled = null;
    dispatchEvent(new Event("stale"));
  }

  const form = h(
    "form",
    { onsubmit },
    h("h2", { id: "question" }, title),
    h("p", {}, detail),
    fields,
    previewLine,
    problem,
    h("div", { class: "actions" }, cancel, confirm),
  );
  const untouched = new FormData(form);
  if (preview) keepPreviewing(form, preview, previewLine);
  const dialog = open(form);
}

/** Shows a key until the user closes the dialog, because it cannot be read again. */
export function reveal(title, secret) {
  const done = h("button", { type: "button", onclick: () => dialog.close() }, "Done");
  const dialog = open(
    h(
      "form",
      {},
      h("h2", { id: "question" }, title),
      h("p", {}, "Copy it now. It is not shown again."),
      h("pre", { class: "secret", tabindex: 0 }, secret),
      h("div", { class: "actions" }, done),
    ),
  );
}

function open(form) {
  const dialog = h("dialog", { "aria-labelledby": "question" }, form);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

function keepPreviewing(form, preview, previewLine) {
  let timer;
  function update(delay) {
    clearTimeout(timer);
    show(previewLine, "Counting…");
    const own = setTimeout(async () => {
      const text = await preview(new FormData(form)).catch((error) => error.message);
      // An answer for what the form held earlier may arrive late.
      if (timer === own) show(previewLine, text);
    }, delay);
    timer = own;
  }
  form.addEventListener("input", () => update(TYPING_PAUSE));
  update(0);
}
