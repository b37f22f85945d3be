// The bar at the top: pages, search, project and signing out.

import { key } from "./api.js";
import { h } from "./dom.js";
import { address, aside, button } from "./parts.js";
import { disconnect, may, session } from "./session.js";

export function masthead(current) {
  const brand = h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "checkerq");
  if (!session.project) return brand;
  const tabs = [
    ["queues", "Queues"],
    may("listCheckers") && ["checkers", "Checkers"],
    may("listSubmissions") && ["failures", "Failures"],
    session.operator && ["pools", "Pools"],
  ];
  const tab = ([page, text]) =>
    h("a", { href: address(page), "aria-current": page === current && "page" }, text);
  const skip = () => document.getElementById("page").focus();
  return [
    h("button", { class: "skip", onclick: skip }, "Skip to content"),
    brand,
    h("nav", { "aria-label": "Pages" }, tabs.filter(Boolean).map(tab)),
    h("div", { class: "tools" }, finder(), project(), key.get() && button("Sign out", signOut)),
  ];
}

function finder() {
  function onsubmit(event) {
    event.preventDefault();
    const id = event.target.elements.submission.value.trim();
    if (id) location.hash = address("submission", { id });
    event.target.reset();
  }
  const label = "Submission id";
  const field = { type: "search", name: "submission", placeholder: label, "aria-label": label };
  return h("form", { role: "search", onsubmit }, h("input", field));
}

function project() {
  if (!may("pickProject")) return aside(`${session.project} · ${session.roles.join(", ")}`);
  function onsubmit(event) {
    event.preventDefault();
    location.assign(`?${new URLSearchParams(new FormData(event.target))}`);
  }
  const field = h("input", { name: "project", value: session.project, pattern: "[ -~]+" });
  return h("form", { onsubmit }, h("label", {}, aside("Project"), field));
}

function signOut() {
  disconnect();
  location.reload();
}
