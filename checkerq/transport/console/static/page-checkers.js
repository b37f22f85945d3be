// Checkers, and what each is doing.

import { get, now } from "./api.js";
import { h } from "./dom.js";
import { duration, terms } from "./format.js";
import { ago, aside, badge, figures, heading, note } from "./parts.js";
import { section, submissionLink, table } from "./parts.js";

export async function checkersPage() {
  const checkers = await allCheckers();
  checkers.sort((a, b) => b.present - a.present);
  const busy = checkers.filter((checker) => checker.work.length).length;
  const gone = checkers.filter((checker) => !checker.present).length;
  const content = [
    heading("Checkers"),
    figures(["Working", busy], ["Idle", checkers.length - busy - gone], ["Gone", gone]),
    section(
      "All checkers",
      checkers.length
        ? listing(checkers)
        : note("None yet. A checker appears when it asks for work."),
    ),
  ];
  return { title: "Checkers", content };
}

async function allCheckers() {
  let page = await get("checker/v1/checker");
  const checkers = page.checkers;
  while (page.next) {
    const marker = new URL(page.next).searchParams.get("marker");
    page = await get("checker/v1/checker", { marker });
    checkers.push(...page.checkers);
  }
  return checkers;
}

function listing(checkers) {
  const lines = (items) => items.map((item) => h("div", {}, item));
  const job = ({ id, queue, since }) =>
    h(
      "div",
      { "data-key": id },
      submissionLink(id),
      " ",
      aside(`${queue}, ${duration(now() - since)}`),
    );
  const moreWork = ({ more_work }) => (more_work ? aside(`and ${more_work} more`) : "");
  const state = ({ present, work }) =>
    badge(...(work.length ? ["busy", "Working"] : present ? ["good", "Idle"] : ["bad", "Gone"]));
  return table(checkers, (it) => `${it.account} ${it.name}`, [
    ["Checker", (it) => [it.name || "Unnamed", " ", aside(it.account)], "name"],
    ["State", state],
    ["Queues", (it) => lines(it.queues)],
    ["Offers", (it) => terms(it.capabilities)],
    ["Working on", (it) => [...it.work.map(job), moreWork(it)], "wide"],
    ["Last contact", (it) => ago(it.last_contact), "number"],
  ]);
}
