// Every project, and one project with its months and quotas.

import { offer } from "./actions.js";
import { adminPath, call, get, listAll, now } from "./api.js";
import { h } from "./dom.js";
import { bytes, count, duration, moment, number } from "./format.js";
import { editQuotas, quotaFacts } from "./page-quotas.js";
import { address, addressIn, aside, badge, callout, figures, heading, link } from "./parts.js";
import { note, projectLink, section, table } from "./parts.js";
import { forgetProjects } from "./session.js";

const MOST = 500;
const STATES = {
  active: ["good", "Active"],
  suspended: ["warn", "Suspended"],
  removing: ["bad", "Being removed"],
};

const stateBadge = ({ state }) => badge(...STATES[state]);
const known = (value, show = number) => (value === undefined || value === null ? "–" : show(value));

export async function projectsPage() {
  const projects = await listAll("project", { most: MOST, query: { limit: 50 } });
  const month = new Date(now() * 1000).toISOString().slice(0, 7);
  const thisMonth = (project, field) =>
    project.months.find((one) => one.month === month)?.[field] ?? 0;
  const name = (one) => [projectLink(one.name), one.error && h("div", {}, aside(one.error))];
  const rows = table(projects, (one) => one.name, [
    ["Project", name, "name"],
    ["State", stateBadge],
    ["Queues", (one) => number(one.queues), "number"],
    ["Waiting", (one) => known(one.waiting), "number"],
    ["Oldest wait", (one) => known(one.oldest_wait, duration), "number"],
    ["Stored", (one) => known(one.bytes, bytes), "number"],
    ["Jobs this month", (one) => number(thisMonth(one, "jobs")), "number"],
    ["Without a grade", (one) => number(thisMonth(one, "failed")), "number"],
    ["Run time", (one) => duration(thisMonth(one, "run_seconds")), "number"],
  ]);
  const none = note("A project comes into being with its first queue or account.");
  const content = [
    heading("Projects"),
    section("All projects", projects.length ? rows : none),
    projects.length >= MOST && note(`Only the first ${MOST} are listed.`),
  ];
  const changing = projects.some(({ state }) => state === "removing");
  return { title: "Projects", content, slow: !changing };
}

export async function projectPage({ name }) {
  const project = await get(adminPath("project", name));
  const { state, reason, suspended } = project;
  const actions = state !== "removing" && [suspendOrResume(project), remove(project)];
  const accounts = link(address("accounts", { project: name }), number(project.accounts));
  const content = [
    heading([name, " ", stateBadge(project)], actions),
    state === "suspended" &&
      callout("state", "warn", `Suspended since ${moment(suspended)}`, reason),
    project.deadlines && deadlines(project),
    project.error && callout("error", "bad", "Its work cannot be counted", project.error),
    figures(
      ["Queues", link(addressIn(name, "queues"), number(project.queues))],
      ["Waiting", known(project.waiting)],
      ["Oldest wait", known(project.oldest_wait, duration)],
      ["Running", known(project.leased)],
      ["Stored", known(project.bytes, bytes)],
      ["Accounts", accounts],
    ),
    h(
      "div",
      { class: "columns" },
      section("By month", months(project), link(address("audit", { project: name }), "Audit trail")),
      section("Quotas", quotaFacts(project), editQuotas(project)),
    ),
  ];
  return { title: name, content, slow: true };
}

function deadlines({ name, deadlines }) {
  const queue = (one) => link(addressIn(name, "queue", { name: one.queue }), one.queue);
  const when = (one) => (one.passed ? "Closed while suspended" : "Closes even if still suspended");
  return section("Deadlines that the suspension affects", [
    note("A deadline does not move by itself. Tell the course's staff, or set a later one."),
    table(deadlines, (one) => one.queue, [
      ["Queue", queue, "name"],
      ["Deadline", (one) => moment(one.closes)],
      ["State", when],
    ]),
  ]);
}

function months({ months }) {
  if (!months.length) return note("No job has ended yet.");
  return table(months, (one) => one.month, [
    ["Month (UTC)", (one) => one.month, "name"],
    ["Jobs", (one) => number(one.jobs), "number"],
    ["Without a grade", (one) => number(one.failed), "number"],
    ["Run time", (one) => duration(one.run_seconds), "number"],
  ]);
}

async function change(method, noun, name, body) {
  await call(method, adminPath(noun, name), { body });
  forgetProjects();
}

function suspendOrResume({ name, state }) {
  if (state === "suspended") {
    return offer("Resume", name, () => ({
      title: `Resume ${name}?`,
      detail: "Its callers are served again, and checkers start on its waiting work.",
      act: () => change("DELETE", "suspension", name).then(() => `Resumed ${name}.`),
    }));
  }
  const reason = h("input", { name: "reason", maxlength: 500 });
  return offer("Suspend", name, () => ({
    title: `Suspend ${name}?`,
    detail:
      "Its callers are refused and its work waits. Running jobs finish, and nothing expires. " +
      "Deadlines of assignments do not move.",
    fields: h("label", {}, "Reason, which its callers are told (optional)", reason),
    async act(form) {
      await change("PUT", "suspension", name, { reason: form.get("reason").trim() || null });
      return `Suspended ${name}.`;
    },
  }));
}

function remove({ name, queues, accounts }) {
  const has = `${count(queues, "queue")} and ${count(accounts, "account")}`;
  return offer("Remove", name, () => ({
    title: `Remove ${name} for good?`,
    detail: `Its ${has} go, with every submission, result and mark. No producer is told.`,
    fields: h("label", {}, "Type its name", h("input", { name: "name", autocomplete: "off" })),
    async act(form) {
      if (form.get("name").trim() !== name) throw new Error("That is not the project's name.");
      await change("DELETE", "project", name);
      location.hash = address("projects");
      return `Removing ${name}.`;
    },
  }));
}
