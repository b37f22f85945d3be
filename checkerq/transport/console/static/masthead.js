// The bar at the top: pages, search, project and signing out.

import { key } from "./api.js";
import { h } from "./dom.js";
import { address, addressIn, aside, button, options } from "./parts.js";
import { disconnect, may, session } from "./session.js";

const SERVER_TABS = [
  ["attention", "Attention"],
  ["projects", "Projects"],
  ["accounts", "Accounts"],
  ["quotas", "Quotas"],
  ["pools", "Pools"],
  ["audit", "Audit"],
];

export function masthead(current) {
  const brand = h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "checkerq");
  if (!session.project) return brand;
  const tabs = [
    ["queues", "Queues"],
    may("listCheckers") && ["checkers", "Checkers"],
    may("listSubmissions") && ["failures", "Failures"],
  ];
  const tab = ([page, text]) =>
    h("a", { href: address(page), "aria-current": page === current && "page" }, text);
  const skip = () => document.getElementById("page").focus();
  return [
    h("button", { class: "skip", onclick: skip }, "Skip to content"),
    brand,
    h("nav", { "aria-label": "Pages" }, tabs.filter(Boolean).map(tab)),
    h("div", { class: "tools" }, finder(), project(), key.get() && button("Sign out", signOut)),
    session.operator &&
      h("nav", { class: "server", "aria-label": "Whole server" }, SERVER_TABS.map(tab)),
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
  if (session.operator) return picker();
  // Without the admin routes there is no list of projects to choose from.
  function onsubmit(event) {
    event.preventDefault();
    location.assign(`?${new URLSearchParams(new FormData(event.target))}`);
  }
  const field = h("input", { name: "project", value: session.project, pattern: "[ -~]+" });
  return h("form", { class: "picker", onsubmit }, h("label", {}, aside("Project"), field));
}

function picker() {
  const states = new Map(session.projects.map(({ name, state }) => [name, state]));
  if (!states.has(session.project)) states.set(session.project, "active");
  const choices = [...states].map(([name, state]) => [
    name,
    state === "active" ? name : `${name} (${state})`,
  ]);
  const onchange = (event) => location.assign(addressIn(event.target.value, "queues"));
  const field = h("select", { id: "project", onchange }, options(choices, session.project));
  return h("div", { class: "picker" }, h("label", { for: "project" }, aside("Project")), field);
}

function signOut() {
  disconnect();
  location.reload();
}
