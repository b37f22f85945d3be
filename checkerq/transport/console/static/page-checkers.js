// Checkers, and what each is doing.

import { get, now } from "./api.js";
import { h } from "./dom.js";
import { duration, terms } from "./format.js";
import { ago, aside, badge, figures, heading, note } from "./parts.js";
import { section, submissionLink, table } from "./parts.js";

const TONES = { Working: "busy", Idle: "good", Unhealthy: "warn", Gone: "bad" };

export async function checkersPage() {
  const checkers = await allCheckers();
  checkers.sort((a, b) => b.present - a.present);
  const count = (name) => [name, checkers.filter((checker) => stateOf(checker) === name).length];
  const content = [
    heading("Checkers"),
    figures(...Object.keys(TONES).map(count)),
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

function stateOf({ present, unhealthy, work }) {
  if (!present) return "Gone";
  if (unhealthy) return "Unhealthy";
  return work.length ? "Working" : "Idle";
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
  const state = (it) => [
    badge(TONES[stateOf(it)], stateOf(it)),
    it.unhealthy ? h("div", {}, aside(it.unhealthy)) : "",
  ];
  return table(checkers, (it) => `${it.account} ${it.name}`, [
    ["Checker", (it) => [it.name || "Unnamed", " ", aside(it.account)], "name"],
    ["State", state],
    ["Queues", (it) => lines(it.queues)],
    ["Offers", (it) => terms(it.capabilities)],
    ["Working on", (it) => [...it.work.map(job), moreWork(it)], "wide"],
    ["Last contact", (it) => ago(it.last_contact), "number"],
  ]);
}
