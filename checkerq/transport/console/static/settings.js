// A queue's settings: how each is shown, and the form that changes them.

import { call, queuePath } from "./api.js";
import { offer } from "./actions.js";
import { h } from "./dom.js";
import { count, localInput, number, secondsOf, zone, zonedMoment } from "./format.js";
import { facts, options, section } from "./parts.js";

// A kind has `show(value)`, `input(attributes, value)` and `read(text, unit)`.

const whole = {
  show: number,
  input: (field, value) => h("input", { ...field, type: "number", min: 0, value }),
  read: Number,
};

const limit = {
  ...whole,
  show: (value) => (value === -1 ? "No limit" : number(value)),
  input: (field, value) => h("input", { ...field, type: "number", min: -1, value }),
};

const text = {
  show: String,
  input: (field, value) => h("input", { ...field, value }),
  read: String,
};

const time = {
  show: zonedMoment,
  input: (field, value) =>
    h("input", { ...field, type: "datetime-local", step: 1, value: localInput(value) }),
  read: secondsOf,
};

const oneOf = (...choices) => ({
  show: (value) => choices.find(([choice]) => choice === value)?.[1] ?? String(value),
  input: ({ name, id }, value) => h("select", { name, id }, options(choices, value)),
  read: (given) => choices.find(([choice]) => String(choice) === given)[0],
});

/** `units` are [size, one, many], largest first. A value is shown in the largest that divides it. */
function amount(usual, ...units) {
  const unitOf = (value) =>
    units.find(([size]) => (value ? value % size === 0 : size === usual)) ?? units.at(-1);
  return {
    show(value) {
      const [size, one, many] = unitOf(value);
      return count(value / size, one, many);
    },
    input(field, value, label) {
      const [size] = unitOf(value);
      const choices = units.map(([each, , many]) => [each, many]);
      const unit = { name: `${field.name} unit`, "aria-label": `Unit of: ${label}` };
      const figure = { type: "number", min: 0, step: "any", value: value && value / size };
      return [h("input", { ...field, ...figure }), h("select", unit, options(choices, size))];
    },
    read: (given, unit) => Math.round(given * unit),
  };
}

const span = amount(
  60,
  [86_400, "day", "days"],
  [3600, "hour", "hours"],
  [60, "minute", "minutes"],
  [1, "second", "seconds"],
);
const size = amount(
  2 ** 20,
  [2 ** 30, "GiB", "GiB"],
  [2 ** 20, "MiB", "MiB"],
  [2 ** 10, "KiB", "KiB"],
  [1, "byte", "bytes"],
);

export const PICKS = [
  ["latest", "Latest"],
  ["best", "Best"],
];
export const ORDERS = [
  ["desc", "Higher"],
  ["asc", "Lower"],
];

// A setting is [name, label, kind, what it means to have no value].
const GROUPS = {
  Assignment: [
    ["opens", "Opens", time, "Always open"],
    ["closes", "Closes", time, "Never"],
    ["max_submissions", "Submissions each", whole, "No limit"],
    ["max_submissions_per_day", "In any 24 hours", whole, "No limit"],
    ["max_submissions_per_month", "In a month (UTC)", whole, "No limit"],
    ["submission_pause", "Pause between", span, "None"],
  ],
  Marks: [
    ["pick", "Which counts", oneOf(...PICKS)],
    ["rank_by", "Rank by", text, "No ranking"],
    ["rank_order", "Better is", oneOf(...ORDERS)],
    ["retention", "Results kept for", span],
    ["mark_retention", "Marks kept for", span],
  ],
  Grading: [
    ["lease_seconds", "Lease", span],
    ["max_attempts", "Attempts", limit],
    ["max_run_seconds", "Longest run", span, "No limit"],
    ["require_lease_token", "Lease token", oneOf([false, "Optional"], [true, "Required"])],
  ],
  Files: [
    ["max_files", "Most files", whole],
    ["max_file_bytes", "Largest file", size],
    ["max_total_file_bytes", "All files together", size],
  ],
};
const SETTINGS = Object.values(GROUPS).flat();

export function settingsSection({ name, settings }) {
  const fact = ([key, label, kind, none]) => [
    label,
    settings[key] === null ? none : kind.show(settings[key]),
  ];
  const group = ([title, members]) => h("div", {}, h("h3", {}, title), facts(members.map(fact)));
  const groups = h("div", { class: "settings" }, Object.entries(GROUPS).map(group));
  return section("Settings", groups, edit(name, settings));
}

function edit(queue, settings) {
  function field([name, label, kind, none]) {
    const given = { name, id: `setting-${name}`, placeholder: none ?? "Default" };
    const input = kind.input(given, settings[name], label);
    return [h("label", { for: given.id }, label), h("div", {}, input)];
  }
  const group = ([title, members]) => h("fieldset", {}, h("legend", {}, title), members.map(field));
  return offer("Edit", "settings", () => ({
    title: `Settings of ${queue}`,
    detail: `Empty a field to get the server's default. Times are in ${zone}.`,
    fields: Object.entries(GROUPS).map(group),
    verb: "Save",
    editing: true,
    async act(form, untouched) {
      // Only what was edited is sent, so that the rest still follows the server's defaults.
      const edited = SETTINGS.filter(([name]) => read(form, name) !== read(untouched, name));
      if (!edited.length) return "Nothing was changed.";
      const body = Object.fromEntries(edited.map(([name]) => [name, read(form, name)]));
      await call("PATCH", queuePath(queue), { body });
      return `Saved ${count(edited.length, "setting")} of ${queue}.`;
    },
  }));
}

function read(form, name) {
  const [, , kind] = SETTINGS.find(([key]) => key === name);
  const given = form.get(name).trim();
  return given === "" ? null : kind.read(given, form.get(`${name} unit`));
}
