// Asks for confirmation before a change is made, and reports the outcome.

import { h, show } from "./dom.js";

const NEWS_SHOWN_FOR = 8000;
let fading;

function announce(text) {
  const news = document.getElementById("news");
  show(news, text);
  clearTimeout(fading);
  fading = setTimeout(() => show(news), NEWS_SHOWN_FOR);
}

/** `act` takes the form's data and returns what to announce. If it fails, the dialog stays open. */
export function ask({ title, detail, fields, verb, act }) {
  const problem = h("p", { role: "alert", class: "problem" });
  const close = () => dialog.close();
  const cancel = h("button", { type: "button", autofocus: true, onclick: close }, "Cancel");
  const confirm = h("button", { class: "primary" }, verb);

  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    try {
      announce(await act(new FormData(event.target)));
      close();
    } catch (error) {
      if (dialog.open) show(problem, error.message);
      else announce(error.message);
    }
    confirm.ariaDisabled = null;
    dispatchEvent(new Event("stale"));
  }

  const dialog = h(
    "dialog",
    { "aria-labelledby": "question" },
    h(
      "form",
      { onsubmit },
      h("h2", { id: "question" }, title),
      h("p", {}, detail),
      fields,
      problem,
      h("div", { class: "actions" }, cancel, confirm),
    ),
  );
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}
