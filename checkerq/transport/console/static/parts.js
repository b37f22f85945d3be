// The pieces that pages are made of.

import { now } from "./api.js";
import { h } from "./dom.js";
import { duration, moment } from "./format.js";

const SHOWN_OF_ID = 8;

export function address(page, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return `#/${page}${given.size ? `?${given}` : ""}`;
}

/** An address in another project. */
export const addressIn = (project, page, query) =>
  `?${new URLSearchParams({ project })}${address(page, query)}`;

export const link = (href, ...text) => h("a", { href }, text);
export const queueLink = (name) => link(address("queue", { name }), name);
export const projectLink = (name) => link(address("project", { name }), name);
export const submissionLink = (id) => link(address("submission", { id }), shortId(id));
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);
export const aside = (...text) => h("span", { class: "aside" }, text);
export const note = (...text) => h("p", { class: "note" }, text);
export const ago = (at) => h("time", { title: moment(at) }, `${duration(now() - at)} ago`);

/** Only the end of an id differs from its neighbours'. The rest is hidden, but is copied with it. */
export function shortId(id) {
  const [start, end] = [id.slice(0, -SHOWN_OF_ID), id.slice(-SHOWN_OF_ID)];
  return h("code", { class: "id", title: id }, h("span", {}, start), end);
}

/** The options of a select, from [value, text] pairs. */
export function options(choices, chosen) {
  const each = ([value, text]) =>
    h("option", { value: String(value), selected: value === chosen }, text);
  return choices.map(each);
}

/** `subject` tells a screen reader which of several similar buttons this is. */
export function button(text, onclick, subject) {
  return h(
    "button",
    { type: "button", onclick, "aria-label": subject && `${text} ${subject}` },
    text,
  );
}

export function heading(title, ...actions) {
  return h(
    "div",
    { class: "heading" },
    h("h1", {}, title),
    h("div", { class: "actions" }, actions),
  );
}

export function section(title, content, ...actions) {
  const top = h("header", {}, h("h2", {}, title), h("div", { class: "actions" }, actions));
  return h("section", { "data-key": title, "aria-label": title }, top, content);
}

export function figures(...tiles) {
  const tile = ([label, value, extra]) =>
    h("div", { "data-key": label }, h("dt", {}, label), h("dd", {}, h("b", {}, value), extra));
  return h("dl", { class: "figures" }, tiles.filter(Boolean).map(tile));
}

/** Pairs with no value are left out. */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => value || value === 0);
  const fact = ([label, value]) =>
    h("div", { "data-key": label }, h("dt", {}, label), h("dd", {}, value));
  return h("dl", { class: "facts" }, given.map(fact));
}

/** A column is [label, cell, class, heading]. On a phone each row becomes a card with the labels. */
export function table(rows, keyOf, columns) {
  const shown = columns.filter(Boolean);
  const head = ([label, , kind, title = label]) =>
    h("th", { scope: "col", class: kind }, h("span", {}, title));
  const line = (row) =>
    h(
      "tr",
      { "data-key": keyOf(row) },
      shown.map(([label, cell, kind]) => h("td", { "data-label": label, class: kind }, cell(row))),
    );
  return h(
    "table",
    {},
    h("thead", {}, h("tr", {}, shown.map(head))),
    h("tbody", {}, rows.map(line)),
  );
}

export function callout(key, tone, title, detail, ...actions) {
  return h(
    "div",
    { class: `callout ${tone}`, "data-key": key },
    h("div", {}, h("strong", {}, title), h("p", {}, detail)),
    h("div", { class: "actions" }, actions),
  );
}
