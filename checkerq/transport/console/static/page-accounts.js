// Built-in accounts: adding, rotating and removing them.

import { choice, offer } from "./actions.js";
import { adminPath, call, get, listAll, post } from "./api.js";
import { reveal } from "./dialog.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { address, ago, aside, heading, link, note, projectLink, section, table } from "./parts.js";
import { forgetProjects, session } from "./session.js";

const MOST = 500;
const ROLES = [
  ["producer", "Producer: submits work"],
  ["checker", "Checker: grades work"],
  ["reader", "Reader: only looks"],
  ["member", "Member: everything in its project"],
  ["admin", "Admin: the whole server"],
];

export async function accountsPage({ project, search = "" }) {
  const fits = (one) => (!project || one.project === project) && one.name.includes(search);
  const accounts = await listAll("account", { most: MOST, query: { limit: 1000 }, fits });
  const rows = table(accounts, (one) => one.name, [
    ["Account", (one) => one.name, "name"],
    ["Project", (one) => projectLink(one.project)],
    ["Roles", (one) => one.roles.join(", ")],
    ["Confined to", confinement],
    ["Created", (one) => ago(one.created), "number"],
    ["Actions", (one) => h("span", { class: "badges" }, rotate(one), remove(one)), "action"],
  ]);
  function onsubmit(event) {
    event.preventDefault();
    location.hash = address("accounts", { project, search: event.target.elements.search.value });
  }
  const field = { type: "search", name: "search", value: search };
  const content = [
    heading("Accounts", add(project ?? session.project)),
    section(
      project ? `Accounts of ${project}` : "All accounts",
      accounts.length ? rows : note("No account matches."),
      project && link(address("accounts"), "All projects"),
      h("form", { onsubmit }, h("input", { ...field, placeholder: "Name", "aria-label": "Name" })),
    ),
    accounts.length >= MOST && note(`Only the first ${MOST} are listed. Search by name.`),
  ];
  return { title: "Accounts", content, slow: true };
}

function confinement({ queues, owner }) {
  return [owner && `the owner ${owner}`, ...queues].filter(Boolean).join(", ") || aside("–");
}

function add(project) {
  const text = (label, attributes) => h("label", {}, label, h("input", attributes));
  return offer("Add", "an account", () => ({
    title: "Add an account",
    detail: "Its key is shown once.",
    editing: true,
    fields: [
      text("Name", { name: "name", required: true, autocomplete: "off" }),
      text("Project", { name: "project", required: true, value: project }),
      choice("Role", "role", ROLES),
      text("Only this queue or pattern (optional)", { name: "queue" }),
    ],
    async act(form) {
      const [name, project, role, queue] = [...form.values()].map((value) => value.trim());
      const queues = queue ? [queue] : [];
      const made = await post("admin/v1/account", { name, project, roles: [role], queues });
      forgetProjects();
      reveal(`The key of ${name}`, made.key);
      return `Added ${name}.`;
    },
  }));
}

function rotate({ name, password }) {
  const also = password ? " It will have no password." : "";
  return offer("Rotate", name, () => ({
    title: `Give ${name} a new key?`,
    detail: `Its old key, logins and signed URLs stop working.${also}`,
    async act() {
      const made = await post(`${adminPath("account", name)}/rotate`, {});
      reveal(`The new key of ${name}`, made.key);
      return `Rotated ${name}.`;
    },
  }));
}

function remove({ name }) {
  const path = adminPath("account", name);
  return offer("Remove", name, () => ({
    title: `Remove the account ${name}?`,
    detail: "Its key and signed URLs stop working, and its leases are handed back.",
    fields: h("label", {}, "Hand its subscriptions to (optional)", h("input", { name: "heir" })),
    async preview() {
      const { subscriptions, leases } = await get(path);
      return `It has ${count(subscriptions.length, "subscription")} and ${count(leases, "lease")}.`;
    },
    async act(form) {
      await call("DELETE", path, { query: { hand_to: form.get("heir").trim() } });
      return `Removed ${name}.`;
    },
  }));
}
