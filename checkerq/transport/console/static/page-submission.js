// One submission: what happened to it, what was sent and what came back.

import { resend, retry } from "./actions.js";
import { adminPath, call, get, now, optional, submissionPath } from "./api.js";
import { exactNumbers, fields, frame, readablePayload } from "./contents.js";
import { stateBadge, stateOf } from "./diagnosis.js";
import { h } from "./dom.js";
import { fileList } from "./files.js";
import { count, duration, moment, number, score, terms } from "./format.js";
import { addressIn, aside, badge, callout, facts, heading, queueLink } from "./parts.js";
import { section, submissionLink } from "./parts.js";
import { session } from "./session.js";

const ENDINGS = {
  lapsed: ["bad", "Its lease lapsed"],
  overran: ["bad", "It ran out of time"],
  failed: ["bad", "It failed"],
  released: ["plain", "It handed the work back"],
  settled: ["plain", "It finished"],
};
const DELIVERIES = { delivered: "good", pending: "warn", failed: "bad" };
const TASKS = { COMPLETED: "good", FAILED: "bad", SKIPPED: "warn", ABORTED: "bad" };

/** An operator is taken to the project that has the submission. */
async function lookElsewhere(id, error) {
  const missing = error.status === 404 && session.operator;
  const found = missing && (await optional(get(adminPath("submission", id))));
  if (!found || found.project === session.project) throw error;
  location.replace(addressIn(found.project, "submission", { id }));
  return new Promise(() => {}); // The page is being replaced, so there is nothing to show.
}

export async function submissionPage({ id }) {
  const [it, { events }] = await Promise.all([
    call("GET", submissionPath(id), { reviver: exactNumbers }),
    get(`${submissionPath(id)}/progress`),
  ]).catch((error) => lookElsewhere(id, error));
  const [files, resultFiles, privateFiles] = await Promise.all(
    ["files", "result_files", "private_files"].map((field) => fileList(it, field)),
  );
  const final = "finished" in it;
  const content = [
    heading(["Submission ", stateBadge(it)], final && retry(it), it.deliveries && resend(id)),
    it.waiting && callout("why", "warn", "Why it waits", it.waiting.description),
    h(
      "div",
      { class: "columns" },
      h(
        "div",
        {},
        "result" in it && section("Result", [result(it), resultFiles]),
        ("private" in it || privateFiles) && privatePart(it, privateFiles),
        events.length > 0 && section("Progress", progress(events)),
        section("Payload", [fields(readablePayload(it)), files]),
      ),
      h("div", {}, section("Timeline", timeline(it)), section("Details", details(it))),
    ),
  ];
  const settled = final && !it.deliveries?.some((delivery) => delivery.state === "pending");
  return { title: `Submission ${id}`, content, slow: settled };
}

function privatePart(it, files) {
  const content = ["private" in it && fields(it.private), files];
  return section("Private result", content, badge("warn", "Staff only"));
}

function details(it) {
  return facts([
    ["Id", h("code", {}, it.id)],
    ["Queue", queueLink(it.queue)],
    ["Type", it.type],
    ["Owner", it.owner],
    ["Score", score(it)],
    ["Revision", it.revision && h("code", {}, it.revision)],
    ["Priority", it.priority],
    ["Requires", terms(it.requires)],
    ["Place in line", it.position && number(it.position)],
    ["Expected wait", "estimated_wait" in it && duration(it.estimated_wait)],
    ["Regrade of", it.regrade_of && submissionLink(it.regrade_of)],
    ["First submitted", it.submitted && moment(it.submitted)],
    ["Regraded as", it.regraded_as && submissionLink(it.regraded_as)],
    ["Kept until", it.kept_until && moment(it.kept_until)],
  ]);
}

function timeline(it) {
  const step = (tone, title, ...lines) =>
    h(
      "li",
      { class: tone },
      h("strong", {}, title),
      lines.map((line) => line && aside(line)),
    );
  const leased = (checker) => `Leased by ${checker || "an unnamed checker"}`;
  const attempt = ({ checker, started, ended, ending, error }) => {
    const [tone, words] = ENDINGS[ending] ?? ["plain", ending];
    const end = ended > started ? `${words} after ${duration(ended - started)}` : words;
    return step(tone, leased(checker), moment(started), end, error);
  };
  const delivery = ({ kind, to, state, tries, next_try, error }) =>
    step(
      DELIVERIES[state],
      `The ${kind} to ${to}: ${state}`,
      count(tries, "try", "tries"),
      state === "pending" && next_try ? `Next in ${duration(next_try - now())}` : null,
      error,
    );
  return h(
    "ol",
    { class: "timeline" },
    step("plain", "Submitted", moment(it.enqueued)),
    it.attempts?.map(attempt),
    it.leased &&
      step(
        "busy",
        leased(it.checker),
        moment(it.leased),
        `Running for ${duration(now() - it.leased)}`,
      ),
    it.finished && step(...stateOf(it), moment(it.finished)),
    it.deliveries?.map(delivery),
  );
}

function progress(events) {
  const each = ({ command, task_id, task_state }) => {
    const state = task_state ?? command;
    const text = `${task_id ? `${task_id}: ` : ""}${state.toLowerCase()}`;
    return h("li", {}, badge(TASKS[state] ?? "plain", text));
  };
  return h("ol", { class: "progress" }, events.map(each));
}

function result(it) {
  const html = it.result?.msg;
  const framed = typeof html === "string" && html !== "";
  return [framed && frame(html), fields(it.result)];
}
