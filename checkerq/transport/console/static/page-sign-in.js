// Asks for an account's key or a token.

import { key } from "./api.js";
import { h } from "./dom.js";

export function signInPage(problem) {
  function onsubmit(event) {
    event.preventDefault();
    key.set(event.target.elements.key.value.trim());
    event.target.reset();
    dispatchEvent(new Event("stale"));
  }
  const field = { name: "key", type: "password", required: true, autocomplete: "off" };
  const content = h(
    "form",
    { class: "sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    h("label", {}, "Account key or token", h("input", { ...field, pattern: "[ -~]+" })),
    h("p", { class: "problem", role: "alert" }, problem),
    h("button", { class: "primary" }, "Sign in"),
    h("p", { class: "aside" }, "It is kept in this tab only, until you sign out or close the tab."),
  );
  return { title: "Sign in", content };
}
