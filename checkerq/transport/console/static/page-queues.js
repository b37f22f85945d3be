// The first page: what needs attention, then every queue.

import { MOST_QUEUES, adminPath, chosenProject, get, key, listQueues } from "./api.js";
import { optional, url } from "./api.js";
import { chart } from "./chart.js";
import { diagnose, queueBadge, queueCallout, recentFailures } from "./diagnosis.js";
import { h } from "./dom.js";
import { count, duration, number, rate } from "./format.js";
import { address, addressIn, aside, callout, figures, heading, link, note } from "./parts.js";
import { queueLink, section, table } from "./parts.js";
import { may, session } from "./session.js";
import { record, series, throughputOf } from "./trends.js";

const MOST_CALLOUTS = 5;
const DELIVERIES = 200;
const TONES = ["bad", "warn", "good", "plain"];

export async function queuesPage() {
  const [queues, failed] = await Promise.all([
    listQueues(),
    may("listDeliveries") && optional(get("checker/v1/delivery", { limit: DELIVERIES })),
  ]);
  record(queues);
  if (!queues.length) {
    const content = [heading("Queues"), otherProject() ?? (await unknownProject()), firstSteps()];
    return { title: "Queues", content };
  }

  const urgency = (queue) => TONES.indexOf(diagnose(queue).tone);
  queues.sort((a, b) => urgency(a) - urgency(b));
  const content = [
    heading("Queues"),
    otherProject(),
    totals(queues.filter((queue) => !queue.error)),
    attention(queues, failed?.deliveries ?? []),
    section("All queues", listing(queues)),
    queues.length >= MOST_QUEUES && note(`Only the first ${number(MOST_QUEUES)} are counted.`),
  ];
  return { title: "Queues", content };
}

function totals(queues) {
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const waits = queues.flatMap((queue) => queue.oldest_wait ?? []);
  const rates = queues.flatMap((queue) => throughputOf(queue.name) ?? []);
  return figures(
    ["Waiting", number(sum(queues.map((queue) => queue.pending)))],
    ["Oldest wait", waits.length ? duration(Math.max(...waits)) : "–"],
    ["Running", number(sum(queues.map((queue) => queue.leased)))],
    ["Finished per minute", rate(rates.length ? sum(rates) : null)],
  );
}

function attention(queues, deliveries) {
  const stuck = queues.filter((queue) => diagnose(queue).why);
  if (!stuck.length && !deliveries.length) {
    const failures = may("listSubmissions") && link(address("failures"), "Look for failures");
    return callout("calm", "good", "No queue is held up", "Checkers are keeping up.", failures);
  }
  const more = stuck.length - MOST_CALLOUTS;
  return section("Needs attention", [
    stuck.slice(0, MOST_CALLOUTS).map((queue) => queueCallout(queue)),
    deliveries.length > 0 && undelivered(deliveries),
    more > 0 && note(`${count(more, "more queue")} held up, at the top of the list below.`),
  ]);
}

function undelivered(deliveries) {
  const amount = count(deliveries.length, "delivery", "deliveries");
  const title = `${deliveries.length >= DELIVERIES ? "At least " : ""}${amount} failed`;
  const detail = `Results did not reach ${deliveries[0].to}. ${deliveries[0].error ?? ""}`;
  return callout("*", "bad", title, detail, link(address("failures"), "See failures"));
}

function listing(queues) {
  const known = (cell) => (queue) => (queue.error ? aside("–") : cell(queue));
  const trend = (label, field, tone, value) => [
    label,
    known((queue) => [chart(label, series(queue.name, field), tone), h("b", {}, value(queue))]),
    "number trend",
  ];
  const wait = (queue) => ("oldest_wait" in queue ? duration(queue.oldest_wait) : "–");
  return table(queues, (queue) => queue.name, [
    ["Queue", (queue) => queueLink(queue.name), "name"],
    ["State", queueBadge],
    trend("Waiting", "pending", "busy", (queue) => number(queue.pending)),
    ["Oldest wait", known(wait), "number"],
    ["Running", known((queue) => number(queue.leased)), "number"],
    ["Recently failed", known(recentFailures), "number"],
    trend("Finished per minute", "throughput", "good", (queue) => rate(throughputOf(queue.name))),
  ]);
}

function otherProject() {
  if (!chosenProject || chosenProject === session.project) return null;
  const detail = `Your account belongs to ${session.project}, so that is what this page shows.`;
  return callout("project", "warn", `This is not the project ${chosenProject}`, detail);
}

/** An empty project looks the same as a mistyped one. */
async function unknownProject() {
  if (!session.operator) return null;
  const error = await get(adminPath("project", session.project), { detailed: "false" }).then(
    () => null,
    (caught) => caught,
  );
  if (error?.code !== "unknown_project" || !(chosenProject || session.projects.length)) return null;
  const similar = error.similar.map((name) => link(addressIn(name, "queues"), name));
  const detail = similar.length
    ? ["Did you mean ", similar.flatMap((one) => [" or ", one]).slice(1), "?"]
    : "Check its spelling. A project comes into being with its first queue or account.";
  const title = `There is no project ${session.project} yet`;
  return callout("project", "warn", title, detail, link(address("projects"), "See projects"));
}

function firstSteps() {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const command = [
    `curl ${url("checker/v1/queue/demo/submission")}`,
    key.get() && '-H "Authorization: Bearer $KEY"',
    session.project !== "default" && `-H ${quoted(`X-Project-Id: ${session.project}`)}`,
    "-H 'Content-Type: application/json'",
    `-d '{"type": "demo", "payload": "hello"}'`,
  ];
  return section("No queues yet", [
    note("The first submission makes its queue. Send one, and it appears here."),
    h("pre", { tabindex: 0 }, command.filter(Boolean).join(" \\\n  ")),
  ]);
}
