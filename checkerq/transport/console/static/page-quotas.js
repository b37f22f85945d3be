// Each project's quotas beside what it uses, and the form that changes them.

import { offer } from "./actions.js";
import { adminPath, call, listAll } from "./api.js";
import { h } from "./dom.js";
import { bytes, count, number } from "./format.js";
import { aside, badge, facts, heading, note, projectLink, section, table } from "./parts.js";

const UNLIMITED = -1;
const NEARLY_FULL = 0.9;
const MOST = 500;
const MIB = 2 ** 20;

// A quota is [name, label, how to show an amount, what the project uses of it if that is known].
const QUOTAS = [
  ["queues", "Queues", number, (project) => project.queues],
  ["messages", "Open messages", number, (project) => project.waiting + project.leased],
  ["bytes", "Stored", bytes, (project) => project.bytes],
  ["subscriptions", "Subscriptions", number],
  ["requests_per_second", "Requests a second", number],
  ["long_polls", "Long polls", number],
];

export async function quotasPage() {
  const projects = await listAll("project", { most: MOST, query: { limit: 50 } });
  const rows = table(projects, (project) => project.name, [
    ["Project", (project) => projectLink(project.name), "name"],
    ...QUOTAS.map((quota) => [quota[1], (project) => standing(project, quota), "quota"]),
    ["Action", editQuotas, "action"],
  ]);
  const legend = note("Limits in bold are the project's own. The others are the server's defaults.");
  const content = [
    heading("Quotas"),
    section("All projects", projects.length ? [legend, rows] : note("There are no projects yet.")),
    projects.length >= MOST && note(`Only the first ${MOST} are listed.`),
  ];
  return { title: "Quotas", content, slow: true };
}

export const quotaFacts = (project) =>
  facts(QUOTAS.map((quota) => [quota[1], standing(project, quota)]));

function standing(project, [name, , show, usedBy]) {
  const [limit, used] = [project.quotas[name], usedBy?.(project)];
  const text = limit === UNLIMITED ? "no limit" : show(limit);
  const joint = limit === UNLIMITED ? ", " : " of ";
  const full = limit !== UNLIMITED && used >= limit * NEARLY_FULL;
  return [
    Number.isFinite(used) && [full ? badge("warn", show(used)) : show(used), aside(joint)],
    name in project.overrides ? h("b", {}, text) : aside(text),
  ];
}

export function editQuotas({ name: project, overrides }) {
  const scale = (name) => (name === "bytes" ? MIB : 1);
  function field([name, label]) {
    const own = overrides[name];
    const value = own > 0 ? own / scale(name) : own;
    const step = name === "bytes" ? "any" : 1;
    const input = h("input", { name, type: "number", min: -1, step, value, placeholder: "Default" });
    return h("label", {}, name === "bytes" ? `${label} (MiB)` : label, input);
  }
  function limit(name, text) {
    if (text === "") return null;
    return Number(text) < 0 ? UNLIMITED : Math.round(text * scale(name));
  }
  return offer("Edit", `the quotas of ${project}`, () => ({
    title: `Quotas of ${project}`,
    detail: "Empty a field to get the server's default. -1 is no limit.",
    fields: QUOTAS.map(field),
    verb: "Save",
    editing: true,
    async act(form, untouched) {
      const edited = [...form].filter(([name, text]) => text !== untouched.get(name));
      if (!edited.length) return "Nothing was changed.";
      const body = Object.fromEntries(edited.map(([name, text]) => [name, limit(name, text)]));
      await call("PATCH", adminPath("quota", project), { body });
      return `Saved ${count(edited.length, "quota")} of ${project}.`;
    },
  }));
}
