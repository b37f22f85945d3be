// Shows what learners and graders wrote. It is plain text, except in the sandboxed frame.

import { h } from "./dom.js";
import { number } from "./format.js";
import { facts, note } from "./parts.js";

const LONGEST_TEXT = 100_000;
const MOST_FIELDS = 30;

// The page's content security policy allows no other way to turn a string into markup.
const framing = globalThis.trustedTypes?.createPolicy("result-frame", {
  createHTML: (html) => html,
});
const frameStyle = await fetch("frame.css").then((reply) => reply.text());

/** For JSON.parse: keeps the digits of numbers that a double would change. */
export function exactNumbers(_, value, context) {
  const changed = typeof value === "number" && context && String(value) !== context.source;
  return changed ? JSON.rawJSON(context.source) : value;
}

export function frame(html) {
  const element = h("iframe", { sandbox: "", title: "The grader's message" });
  const page = `<!doctype html><style>${frameStyle}</style>${html}`;
  element.srcdoc = framing?.createHTML(page) ?? page;
  return element;
}

function block(value) {
  const text = typeof value === "string" ? value : JSON.stringify(value, null, 2);
  if (text.length < 60 && !text.includes("\n")) return h("code", {}, text);
  return [
    h("pre", { tabindex: 0 }, text.slice(0, LONGEST_TEXT)),
    text.length > LONGEST_TEXT && note(`The first ${number(LONGEST_TEXT)} characters are shown.`),
  ];
}

/** An object is shown field by field, so that code and output keep their lines. */
export function fields(value) {
  const plain = value && Object.getPrototypeOf(value) === Object.prototype;
  const entries = plain ? Object.entries(value) : [];
  if (!entries.length || entries.length > MOST_FIELDS) return facts([["Value", block(value)]]);
  return facts(entries.map(([name, inner]) => [name, block(inner)]));
}

/** A coderesponse carries the learner's code as Base64. */
export function readablePayload({ type, payload }) {
  if (type !== "coderesponse") return payload;
  try {
    const bytes = Uint8Array.from(atob(payload.student), (letter) => letter.charCodeAt(0));
    return { ...payload, student: new TextDecoder("utf-8", { fatal: true }).decode(bytes) };
  } catch {
    return payload;
  }
}
