// An operator's first page: what needs attention, in every project and pool.

import { get } from "./api.js";
import { backlog } from "./diagnosis.js";
import { count } from "./format.js";
import { address, addressIn, callout, heading, link, note } from "./parts.js";
import { projectLink, section } from "./parts.js";
import { readProjects, session } from "./session.js";

const MOST_QUEUES = 5;
// A kind is [tone, title, the page that has the remedy, the text of the link to it].
const KINDS = {
  pool_down: ["bad", "Storage does not answer", "pools", "See pools"],
  pool_full: ["bad", "A disk is full", "pools", "See pools"],
  failing: ["bad", "Submissions are getting no grade", "failures", "See failures"],
  no_checker: ["bad", null, "checkers", "See checkers"],
  undelivered: ["bad", "Results did not arrive", "failures", "See failures"],
  retrying: ["warn", "Results are not arriving", "failures", "See failures"],
  slow: ["warn", null, "checkers", "See checkers"],
  paused: ["warn", null],
  removal: ["warn", "Its removal is held up", "pools", "See pools"],
};

export async function attentionPage() {
  const [{ troubles }] = await Promise.all([get("admin/v1/attention"), readProjects()]);
  const closed = session.projects.filter(({ state }) => state === "suspended");
  const groups = Map.groupBy(troubles, (trouble) => trouble.project);
  const content = [
    heading("Attention"),
    !troubles.length && calm(),
    [...groups].map(([project, own]) =>
      section(project ?? "Storage", listed(own), project && queuesOf(project)),
    ),
    closed.length > 0 && section("Suspended projects", closed.map(suspended)),
  ];
  return { title: "Attention", content };
}

/** One project with many stuck queues must not push the others off the screen. */
function listed(troubles) {
  const hidden = troubles.filter((trouble) => trouble.queue).slice(MOST_QUEUES);
  return [
    troubles.filter((trouble) => !hidden.includes(trouble)).map(explain),
    hidden.length > 0 && note(`And at least ${count(hidden.length, "more queue")}.`),
  ];
}

const queuesOf = (project) => link(addressIn(project, "queues"), "All its queues");

function calm() {
  if (!session.projects.length) {
    const start = link(address("queues"), "Send a first submission");
    return callout("calm", "good", "Nothing needs attention", "There are no projects yet.", start);
  }
  const detail = "No queue is held up or failing, and results are reaching their producers.";
  const projects = link(address("projects"), "See projects");
  return callout("calm", "good", "Nothing needs attention", detail, projects);
}

function explain({ kind, description, project, queue, pool, waiting, oldest_wait }) {
  const [tone, title, page, text] = KINDS[kind] ?? ["warn", kind];
  const subject = queue && [link(addressIn(project, "queue", { name: queue }), queue), " · "];
  const remedy = page && link(project ? addressIn(project, page) : address(page), text);
  const summary = [subject, title ?? backlog(waiting, oldest_wait)];
  return callout(`${kind} ${queue ?? pool}`, tone, summary, description, remedy);
}

const suspended = ({ name, reason }) =>
  callout(name, "plain", projectLink(name), reason || "No reason was given.");
