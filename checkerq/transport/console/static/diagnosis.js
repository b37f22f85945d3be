// What state a queue or a submission is in, why, and what to do about it.

import { pauseOrResume } from "./actions.js";
import { count, duration } from "./format.js";
import { address, badge, callout, link, queueLink } from "./parts.js";
import { may, session } from "./session.js";

const SLOW_AFTER = 300;

/** The result has `why` only if the queue needs an operator's attention. */
export function diagnose(queue) {
  if (queue.error) {
    const remedy = session.operator && link(address("pools"), "See pools");
    const title = "Storage does not answer";
    return { tone: "bad", label: "Unreachable", title, why: queue.error, remedy };
  }
  if (queue.waiting?.reason === "suspended") {
    const remedy = session.operator && link(address("project", { name: session.project }), "See it");
    return { tone: "warn", label: "Suspended", why: queue.waiting.description, remedy };
  }
  if (queue.settings.paused) {
    const why = queue.pending ? "The queue is paused. Nothing is graded until it resumes." : null;
    return { tone: "warn", label: "Paused", why, remedy: pauseOrResume(queue) };
  }
  const remedy = may("listCheckers") && link(address("checkers"), "See checkers");
  if (queue.waiting) {
    const why = `${queue.waiting.description} Start a checker that can take this work.`;
    return { tone: "bad", label: "No checker", why, remedy };
  }
  if (queue.recent?.failing) {
    const remedy = may("listSubmissions") && link(address("failures"), "See failures");
    const title = "Submissions are getting no grade";
    return { tone: "bad", label: "Failing", title, why: queue.recent.failing, remedy };
  }
  if (queue.oldest_wait >= SLOW_AFTER) {
    const why = `Checkers are behind, with ${queue.leased} running. More checkers would help.`;
    return { tone: "warn", label: "Slow", why, remedy };
  }
  if (queue.pending || queue.leased) return { tone: "good", label: "Grading" };
  return { tone: "plain", label: "Idle" };
}

export function queueBadge(queue) {
  const { tone, label } = diagnose(queue);
  return badge(tone, label);
}

export const backlog = (waiting, seconds) =>
  `${count(waiting, "submission")} waiting, for up to ${duration(seconds)}`;

/** Such as "3 of 20", for the queue's latest submissions that ended without a grade. */
export const recentFailures = ({ recent }) => (recent ? `${recent.failed} of ${recent.finished}` : "–");

export function queueCallout(queue, { onItsPage = false } = {}) {
  const { tone, why, remedy, title: summary } = diagnose(queue);
  if (!why) return null;
  const state = summary ?? backlog(queue.pending, queue.oldest_wait ?? 0);
  const title = onItsPage ? state : [queueLink(queue.name), " · ", state];
  return callout(queue.name, tone, title, why, !(onItsPage && queue.settings?.paused) && remedy);
}

const STATES = {
  PENDING: ["plain", "Waiting"],
  LEASED: ["busy", "Running"],
  SUCCESS: ["good", "Graded"],
  ERROR: ["bad", "Error"],
};
const ENDS = {
  attempts: ["bad", "Out of attempts"],
  age: ["bad", "Waited too long"],
  superseded: ["plain", "Superseded"],
  cancelled: ["plain", "Cancelled"],
};

export const stateOf = ({ state, reason }) => STATES[state] ?? ENDS[reason] ?? ["bad", "Expired"];
export const stateBadge = (submission) => badge(...stateOf(submission));
export const needsRetry = (submission) =>
  stateOf(submission)[0] === "bad" && submission.replaced !== "regrade";
