// The marks of one queue, or the gradebook of the queues that fit a pattern.

import { call, download, queuePath } from "./api.js";
import { announce } from "./dialog.js";
import { stateBadge } from "./diagnosis.js";
import { h } from "./dom.js";
import { count, figure, localInput, moment, number, score, secondsOf, zone } from "./format.js";
import { histogram } from "./histogram.js";
import { address, aside, badge, button, callout, figures, heading, link } from "./parts.js";
import { note, options, queueLink, section, shortId, submissionLink, table } from "./parts.js";
import { ORDERS, PICKS } from "./settings.js";

const ROWS = 50;
const MOST_TESTS = 50;
const MOST_OWNERS_TO_REFRESH = 2000;
const PATIENCE = 600_000;

let large;

export async function marksPage({ name = "*", pick, until, by, order, from = 0 }) {
  const view = { name, pick, until, by, order };
  const query = { pick, until, by, order };
  const isBook = name.includes("*");
  const reply = await read(name, { ...query, tests: !isBook, format: "json" });
  const title = isBook ? "Gradebook" : "Marks";
  const content = [
    heading(
      [`${title} of `, isBook ? name : queueLink(name)],
      !isBook && gradebookLink(view),
      reply.marks && button("Download for Excel", () => save(name, query, reply, "excel")),
      reply.marks && button("Download CSV", () => save(name, query, reply, "csv")),
    ),
    controls(view, reply, isBook),
    reply.refusal
      ? callout("refusal", "bad", "These marks cannot be shown", reply.refusal)
      : !reply.marks.length
        ? section("No marks", note("Only a submission that has an owner leaves a mark."))
        : (isBook ? gradebook : oneQueue)(reply, view, Number(from) || 0),
    reply === large?.reply && note("A list this long is not refreshed. Reload to read it again."),
  ];
  return { title: `${title} of ${name}`, content, slow: true };
}

async function read(name, query) {
  const key = JSON.stringify([name, query]);
  if (large?.key === key) return large.reply;
  try {
    const reply = await call("GET", `${queuePath(name)}/marks`, { query, patience: PATIENCE });
    large = reply.marks.length > MOST_OWNERS_TO_REFRESH ? { key, reply } : null;
    return reply;
  } catch (error) {
    // The form stays on screen, so that a mistyped number's name can be corrected.
    if (error.status === 400) return { refusal: error.message };
    throw error;
  }
}

async function save(name, query, { marks }, format) {
  const file = [...(name.match(/[\p{L}\p{N}_]+/gu) ?? []), "marks.csv"].join("-");
  const request = { query: { ...query, format }, patience: PATIENCE };
  // CSV has no end marker, and a proxy may hide that a reply was cut off.
  const isWhole = (text) => text.endsWith("\r\n") && text.split("\r\n").length > marks.length + 1;
  await download(`${queuePath(name)}/marks`, request, file, isWhole).catch((error) =>
    announce(`Nothing was saved. ${error.message}`),
  );
}

function gradebookLink({ name, pick, until }) {
  const pattern = `${name.slice(0, name.lastIndexOf("/") + 1)}*`;
  const href = address("marks", { name: pattern, pick, until });
  return h("a", { class: "button", href }, "Gradebook");
}

function controls(view, reply, isBook) {
  function onsubmit(event) {
    event.preventDefault();
    const { pick, until, by, order } = Object.fromEntries(new FormData(event.target));
    const given = { pick, until: until && secondsOf(until), by: by.trim(), order };
    location.hash = address("marks", { name: view.name, ...given });
    dispatchEvent(new Event("stale"));
  }
  const field = (label, input) => h("label", {}, aside(label), input);
  function select(name, choices) {
    const inForce = !view[name] && choices.find(([value]) => value === reply[name])?.[1];
    const usual = inForce ? `${inForce} (default)` : "Default";
    return h("select", { name }, options([["", usual], ...choices], view[name] ?? ""));
  }
  const until = { type: "datetime-local", step: 1, value: localInput(view.until) };
  const by = { value: view.by ?? "", placeholder: reply.by ?? "Such as test.F1" };
  return h(
    "form",
    { class: "controls", onsubmit, "aria-label": "Which marks" },
    field("Submission that counts", select("pick", PICKS)),
    field(`Submitted until (${zone})`, h("input", { name: "until", ...until })),
    field(isBook ? "Number to show" : "Rank by", h("input", { name: "by", ...by })),
    field("Better is", select("order", ORDERS)),
    h("button", { class: "primary" }, "Show"),
  );
}

function oneQueue({ marks, by }, view, from) {
  const values = marks.flatMap((mark) => (by ? mark.value : mark.score) ?? []);
  values.sort((a, b) => a - b);
  const middle = (values.length - 1) / 2;
  const median = values[Math.floor(middle)] / 2 + values[Math.ceil(middle)] / 2;
  const mean = values.reduce((sum, value) => sum + value / values.length, 0);
  const rounded = (value) => (values.length ? figure(value, 3) : "–");
  const tests = passRates(marks);
  return [
    gaps(marks),
    unscored(marks, by),
    figures(
      ["Owners", number(marks.length)],
      ["Graded", number(marks.filter((mark) => mark.state === "SUCCESS").length)],
      ["Mean", rounded(mean)],
      ["Median", rounded(median)],
    ),
    h(
      "div",
      { class: "halves" },
      values.length > 0 && section(`Owners by ${by ?? "score"}`, histogram(values)),
      tests.length > 0 && section("Pass rate of each test", testList(tests)),
    ),
    paged(by ? "Leaderboard" : "Owners", marks, view, from, [
      ["Owner", (mark) => [by && rank(mark), ownerLink(view.name, mark.owner)], "name"],
      by && by !== "score" && [by, (mark) => figure(mark.value), "number"],
      ["Score", score, "number"],
      ["State", (mark) => h("span", { class: "badges" }, stateBadge(mark), notes(mark))],
      ["Submissions", (mark) => mark.submissions, "number"],
      ["Submitted", (mark) => moment(mark.submitted), "number time"],
      ["Submission", (mark) => (mark.removed ? shortId : submissionLink)(mark.id), "number"],
    ]),
  ];
}

const ownerLink = (name, owner) => link(address("queue", { name, owner }), owner);
const rank = (mark) => h("span", { class: "rank" }, mark.rank ?? "–");

function notes({ regraded, removed, ungraded, state }) {
  return [
    regraded && badge("plain", "Regraded"),
    removed && badge("plain", "Mark only"),
    state === "SUCCESS" && ungraded > 0 && badge("warn", `${number(ungraded)} ungraded`),
  ];
}

function gaps(marks) {
  const among = (...states) => marks.filter((mark) => states.includes(mark.state)).length;
  const [waiting, failed] = [among("PENDING", "LEASED"), among("ERROR", "EXPIRED")];
  const causes = [
    waiting && `${number(waiting)} waiting or running`,
    failed && `${number(failed)} ended without a grade`,
  ];
  const title = `${number(waiting + failed)} of ${count(marks.length, "mark")} not graded`;
  const detail = `${causes.filter(Boolean).join(", and ")}. None of them counts as 0.`;
  return waiting + failed > 0 && callout("gaps", "warn", title, detail);
}

function unscored(marks, by) {
  const lacks = (mark) => mark.state === "SUCCESS" && (by ? mark.value : mark.score) == null;
  const total = marks.filter(lacks).length;
  const title = `No ${by ?? "score"} in ${count(total, "graded mark")}`;
  const detail = "The result has no number of that name. These marks are left out of the figures.";
  return total > 0 && callout("unscored", "warn", title, detail);
}

/** The tests that fewest pass come first. */
function passRates(marks) {
  const tests = new Map();
  for (const [name, passed] of marks.flatMap((mark) => Object.entries(mark.tests ?? {}))) {
    const test = tests.get(name) ?? tests.set(name, { name, passed: 0, ran: 0 }).get(name);
    test.passed += passed;
    test.ran += 1;
  }
  return [...tests.values()].sort((a, b) => a.passed / a.ran - b.passed / b.ran);
}

function testList(tests) {
  // It is rounded down, so that 100% means everyone.
  const each = ({ name, passed, ran }) =>
    h(
      "li",
      { "data-key": name },
      h("span", {}, name),
      aside(h("b", {}, `${Math.floor((100 * passed) / ran)}%`), ` ${number(passed)} of ${number(ran)}`),
      h("progress", { value: passed, max: ran, "aria-hidden": "true" }),
    );
  return [
    h("ul", { class: "rates", tabindex: 0 }, tests.slice(0, MOST_TESTS).map(each)),
    tests.length > MOST_TESTS && note(`The hardest ${MOST_TESTS} of ${number(tests.length)}.`),
  ];
}

function gradebook({ queues, marks }, view, from) {
  // A Map has no inherited keys, which a queue called "constructor" would find in an object.
  const rows = marks.map(({ owner, queues: own }) => ({ owner, own: new Map(Object.entries(own)) }));
  function column(name) {
    const ranked = view.by || rows.some(({ own }) => own.get(name)?.value !== undefined);
    function cell({ own }) {
      const mark = own.get(name);
      return mark ? (figure(ranked ? mark.value : mark.score) ?? stateBadge(mark)) : aside("–");
    }
    return [name, cell, "number", link(address("marks", { ...view, name }), name)];
  }
  const columns = [["Owner", (row) => row.owner, "name"], ...queues.map(column)];
  return [
    gaps(rows.flatMap(({ own }) => [...own.values()])),
    paged("Owners", rows, view, from, columns, "book"),
  ];
}

function paged(title, rows, view, from, columns, kind) {
  const shown = rows.slice(from, from + ROWS);
  const page = (start, text) => link(address("marks", { ...view, from: start }), text);
  const pages = rows.length > ROWS && [
    aside(`${number(from + 1)} to ${number(from + shown.length)} of ${number(rows.length)}`),
    from > 0 && page(Math.max(0, from - ROWS), "Previous page"),
    from + ROWS < rows.length && page(from + ROWS, "Next page"),
  ];
  const listing = table(shown, (row) => row.owner, columns);
  return section(title, [h("div", { class: kind }, listing), h("div", { class: "pages" }, pages)]);
}
