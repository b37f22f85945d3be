// Submissions that could not be graded, and results that could not be delivered.

import { regradeQueue, resend, resendFailed, retry } from "./actions.js";
import { get, listQueues, now, optional, queuePath, submissionPath } from "./api.js";
import { needsRetry, stateBadge } from "./diagnosis.js";
import { h } from "./dom.js";
import { count, duration } from "./format.js";
import { ago, aside, heading, note, queueLink, section, submissionLink, table } from "./parts.js";
import { may } from "./session.js";

const SEARCHED = 100;
const SHOWN = 10;
const DELIVERIES = 50;
const AT_ONCE = 4;
const LONGEST_ERROR = 160;

// Listings do not include results. A result never changes, so each is read once.
const errors = new Map();

export async function failuresPage() {
  const deliveries = (state) =>
    may("listDeliveries") && optional(get("checker/v1/delivery", { state, limit: DELIVERIES }));
  const [groups, failed, pending] = await Promise.all([
    listQueues().then(search),
    deliveries("failed"),
    deliveries("pending"),
  ]);
  const retrying = pending ? pending.deliveries.filter((delivery) => delivery.tries) : [];
  const troubled = groups.filter(({ found, partial }) => !found || found.length || partial);
  const content = [
    heading("Failures"),
    section(
      "Failed submissions",
      troubled.length ? troubled.map(group) : note("No failed submission awaits a retry."),
    ),
    failed &&
      section(
        "Failed deliveries",
        failed.deliveries.length ? undelivered(failed.deliveries) : note("No delivery has failed."),
        failed.deliveries.length > 0 && resendFailed(),
      ),
    retrying.length > 0 && section("Deliveries being retried", undelivered(retrying)),
  ];
  return { title: "Failures", content, slow: true };
}

async function search(queues) {
  async function one({ name, error }) {
    const query = { state: "ERROR,EXPIRED", newest_first: true, limit: SEARCHED };
    const page = !error && (await optional(get(`${queuePath(name)}/submission`, query)));
    if (!page) return { name };
    const found = page.submissions.filter(needsRetry);
    await Promise.all(found.slice(0, SHOWN).map(readError));
    return { name, found, partial: page.marker };
  }
  const groups = [];
  for (let start = 0; start < queues.length; start += AT_ONCE) {
    groups.push(...(await Promise.all(queues.slice(start, start + AT_ONCE).map(one))));
  }
  return groups;
}

async function readError({ id, state }) {
  if (state !== "ERROR" || errors.has(id)) return;
  const whole = await optional(get(submissionPath(id)));
  if (!whole) return;
  const said = whole.result?.error ?? whole.result?.msg ?? whole.result ?? "";
  errors.set(id, shortened(typeof said === "string" ? said : JSON.stringify(said)));
}

function shortened(text) {
  return text.length > LONGEST_ERROR ? `${text.slice(0, LONGEST_ERROR)}…` : text;
}

function lastError({ id, attempts }) {
  const last = attempts?.at(-1);
  return errors.get(id) ?? (last && shortened(last.error ?? `Last attempt: ${last.ending}`));
}

function group({ name, found, partial }) {
  const among = partial ? ` among the newest ${SEARCHED} errors and expiries` : "";
  const summary = found ? `${count(found.length, "failure")}${among}` : "could not be read";
  return h(
    "div",
    { class: "group", "data-key": name },
    h("header", {}, h("h3", {}, queueLink(name), " ", aside(summary)), found && regradeQueue(name)),
    found?.length > 0 &&
      table(found.slice(0, SHOWN), (it) => it.id, [
        ["Submission", (it) => submissionLink(it.id), "name"],
        ["State", stateBadge],
        ["Owner", (it) => it.owner],
        ["Last error", lastError, "wide"],
        ["Ended", (it) => ago(it.finished), "number"],
        may("change") && ["Action", retry, "action"],
      ]),
    found?.length > SHOWN && note(`The newest ${SHOWN} are shown. Regrade retries them all.`),
  );
}

function undelivered(deliveries) {
  const next = (it) =>
    it.next_try ? aside(` Next try in ${duration(it.next_try - now())}.`) : null;
  return [
    table(deliveries, (it) => `${it.submission} ${it.kind}`, [
      ["Submission", (it) => submissionLink(it.submission), "name"],
      ["Queue", (it) => queueLink(it.queue)],
      ["To", (it) => it.to],
      ["Last error", (it) => [it.error, next(it)], "wide"],
      ["Tries", (it) => it.tries, "number"],
      may("change") && ["Action", (it) => resend(it.submission), "action"],
    ]),
    deliveries.length >= DELIVERIES && note(`The first ${DELIVERIES} are shown.`),
  ];
}
