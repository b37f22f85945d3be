// One queue: its figures, its submissions and its settings.

import { pauseOrResume, regradeQueue } from "./actions.js";
import { get, queuePath } from "./api.js";
import { chart } from "./chart.js";
import { queueBadge, queueCallout, stateBadge } from "./diagnosis.js";
import { h } from "./dom.js";
import { duration, number, rate, score } from "./format.js";
import { address, ago, aside, badge, figures, heading, link, note } from "./parts.js";
import { section, submissionLink, table } from "./parts.js";
import { may } from "./session.js";
import { settingsSection } from "./settings.js";
import { record, series, throughputOf } from "./trends.js";

const FILTERS = [
  ["", "All"],
  ["PENDING", "Waiting"],
  ["LEASED", "Running"],
  ["SUCCESS", "Graded"],
  ["ERROR", "Error"],
  ["EXPIRED", "Expired"],
];

export async function queuePage({ name, state = "", owner = "", marker }) {
  const query = { state, owner, marker, newest_first: state !== "PENDING", limit: 25 };
  const [queue, page] = await Promise.all([
    get(queuePath(name), { detailed: true }),
    may("listSubmissions") && get(`${queuePath(name)}/submission`, query),
  ]);
  record([queue]);
  const content = [
    heading(
      [name, " ", queueBadge(queue)],
      page && h("a", { class: "button", href: address("marks", { name }) }, "Marks"),
      pauseOrResume(queue),
      regradeQueue(name, { state, owner }),
    ),
    queueCallout(queue, { onItsPage: true }),
    figures(
      ["Waiting", number(queue.pending), chart("Waiting", series(name, "pending"), "busy")],
      ["Oldest wait", "oldest_wait" in queue ? duration(queue.oldest_wait) : "–"],
      ["Running", number(queue.leased)],
      [
        "Finished per minute",
        rate(throughputOf(name)),
        chart("Finished per minute", series(name, "throughput"), "good"),
      ],
    ),
    page && submissions(page, { name, state, owner }, marker, queue.states),
    settingsSection(queue),
  ];
  return { title: name, content };
}

function submissions(page, view, marker, counts) {
  const here = (changes) => address("queue", { ...view, ...changes });
  const all = Object.values(counts).reduce((sum, amount) => sum + amount, 0);
  // The counts are of the whole queue, so they would mislead beside one owner's submissions.
  const filter = ([state, text]) =>
    h(
      "a",
      { href: here({ state }), "aria-current": state === view.state && "true" },
      text,
      !view.owner && [" ", aside(number(state ? counts[state] : all))],
    );
  function onsubmit(event) {
    event.preventDefault();
    location.hash = here({ owner: event.target.elements.owner.value.trim() });
  }
  const owner = { name: "owner", value: view.owner, placeholder: "Owner", "aria-label": "Owner" };
  const rows = table(page.submissions, (row) => row.id, [
    ["Submission", standing, "name"],
    ["State", stateBadge],
    ["Score", listedScore, "number"],
    ["Owner", (row) => row.owner],
    ["Checker", (row) => row.checker ?? row.attempts?.at(-1).checker],
    ["Failures", (row) => row.failures, "number"],
    ["Submitted", (row) => ago(row.submitted ?? row.enqueued), "number"],
  ]);
  const pages = [
    marker && link(here({}), "First page"),
    page.marker && link(here({ marker: page.marker }), "Next page"),
  ];
  return section(
    "Submissions",
    [
      page.submissions.length ? rows : note("No submission matches."),
      h("div", { class: "pages" }, pages),
    ],
    h("nav", { class: "filters", "aria-label": "State" }, FILTERS.map(filter)),
    h("form", { onsubmit }, h("input", { type: "search", ...owner })),
  );
}

function standing({ id, regrade_of, replaced }) {
  return h(
    "span",
    { class: "badges" },
    submissionLink(id),
    regrade_of && badge("plain", "Regrade"),
    replaced && badge("plain", `Replaced by a ${replaced}`),
  );
}

/** An earlier score can still be the best, so only one that was regraded is struck out. */
function listedScore(row) {
  return score(row) && h(row.replaced === "regrade" ? "s" : "span", {}, score(row));
}
