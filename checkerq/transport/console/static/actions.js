// Every change that the console can make, each as a button that asks for confirmation.

import { call, post, queuePath, submissionPath } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { button, options } from "./parts.js";
import { may } from "./session.js";

const FAILED = "ERROR,EXPIRED";
const REGRADES = [
  [FAILED, "Those that failed"],
  ["ERROR", "Only errors"],
  ["EXPIRED", "Only those that expired"],
  ["SUCCESS", "Those that were graded"],
  [`SUCCESS,${FAILED}`, "All that have finished"],
];

export function offer(text, subject, question) {
  return may("change") && button(text, () => ask({ verb: text, ...question() }), subject);
}

export function choice(label, name, choices, chosen) {
  return h("label", {}, label, h("select", { name }, options(choices, chosen)));
}

function tellProducer() {
  const box = h("input", { type: "checkbox", name: "callback", checked: true });
  return h("label", { class: "tick" }, box, "Send new results to their callbacks");
}

async function regrade(queue, selection, form) {
  const body = { ...selection, callback: form.has("callback") };
  const made = await post(`${queuePath(queue)}/regrade`, body);
  return made.count ? `Queued ${count(made.count, "submission")} again.` : "Nothing matched.";
}

export function pauseOrResume({ name, settings }) {
  const paused = !settings.paused;
  const verb = paused ? "Pause" : "Resume";
  return offer(verb, name, () => ({
    title: `${verb} ${name}?`,
    detail: paused
      ? "Checkers get no new work from it. It still takes submissions, and running work can finish."
      : "Checkers start to take its waiting submissions at once.",
    async act() {
      await call("PATCH", queuePath(name), { body: { paused } });
      return `${verb}d ${name}.`;
    },
  }));
}

/** It starts from the state and the owner that the list on screen is filtered by. */
export function regradeQueue(name, { state, owner } = {}) {
  const selection = (form) => ({
    states: form.get("states").split(","),
    owner: form.get("owner").trim() || undefined,
  });
  return offer("Regrade", name, () => ({
    title: `Regrade submissions in ${name}?`,
    detail: "Each runs again as a new submission. Cancelled and superseded ones are left out.",
    fields: [
      choice("Which", "states", REGRADES, state),
      h("label", {}, "Only this owner (optional)", h("input", { name: "owner", value: owner })),
      tellProducer(),
    ],
    async preview(form) {
      const found = await post(`${queuePath(name)}/regrade`, { ...selection(form), dry_run: true });
      const run = `This will run ${count(found.count, "submission")}.`;
      if (!found.removed) return found.count ? run : "Nothing matches.";
      const left = count(found.removed, "mark");
      return `${run} ${left} cannot be regraded, because the work is no longer kept.`;
    },
    act: (form) => regrade(name, selection(form), form),
  }));
}

export function retry({ id, queue, state }) {
  const verb = state === "SUCCESS" ? "Regrade" : "Retry";
  return offer(verb, id, () => ({
    title: `${verb} this submission?`,
    detail: `It runs again in ${queue} as a new submission. This one is kept.`,
    fields: tellProducer(),
    act: (form) => regrade(queue, { ids: [id] }, form),
  }));
}

const resent = (reply) => `Sending ${count(reply.resent, "delivery", "deliveries")} again.`;

export function resend(id) {
  return offer("Resend", id, () => ({
    title: "Send this result again?",
    detail: "Its callback and its event are both sent again, even if one had arrived.",
    act: () => post(`${submissionPath(id)}/resend`).then(resent),
  }));
}

export function resendFailed() {
  return offer("Resend all", null, () => ({
    title: "Resend every failed delivery?",
    detail: "Each of this project's failed deliveries starts its retries afresh.",
    act: () => post("checker/v1/delivery/resend").then(resent),
  }));
}

export function drain(name, others) {
  return offer("Drain", name, () => ({
    title: `Drain the pool ${name}?`,
    detail: `The queues of every project move off it${name === "default" ? "" : ", and its weight becomes 0"}.`,
    fields: choice("Move them to", "to", [
      ["", "Other pools, by weight"],
      ...others.map((other) => [other, other]),
    ]),
    async act(form) {
      const path = `admin/v1/pool/${encodeURIComponent(name)}/drain`;
      const { moving } = await post(path, { to: form.get("to") || null });
      return `Draining ${name}: ${count(moving, "queue")} to move.`;
    },
  }));
}
