// How a set of numbers is spread.

import { h, svg } from "./dom.js";
import { count, figure, number } from "./format.js";

const MOST_BINS = 11;
const [TALLEST, FLOOR] = [130, 150];

/** Each bin has its lowest value, `from`, and a `label`. `sorted` starts with the lowest. */
export function bins(sorted) {
  const [low, high] = [sorted[0], sorted.at(-1)];
  if (low === high) return [{ from: low, label: figure(low), size: sorted.length }];
  const whole = sorted.every(Number.isInteger);
  // Finer steps than this cannot be told apart in a double.
  const finest = Math.max(whole ? 1 : 1e-300, 1e-9 * Math.max(-low, high));
  const power = 10 ** Math.floor(Math.log10(Math.max(high / MOST_BINS - low / MOST_BINS, finest)));
  // Rounding keeps 0.3 out of the bin below it, although 0.3 / 0.1 is just under 3.
  const tidy = (value) => Number(value.toPrecision(12));
  const place = (value, step) => Math.floor(tidy(value / step));
  const step = [1, 2, 5, 10, 20]
    .map((factor) => factor * power)
    .find((each) => place(high, each) - place(low, each) < MOST_BINS);
  const first = place(low, step);
  const made = Array.from({ length: place(high, step) - first + 1 }, (_, index) => {
    const [from, to] = [tidy((first + index) * step), tidy((first + index + 1) * step)];
    const label = whole && step === 1 ? figure(from) : `${figure(from)} to under ${figure(to)}`;
    return { from, label, size: 0 };
  });
  for (const value of sorted) made[place(value, step) - first].size += 1;
  return made;
}

export function histogram(sorted) {
  const made = bins(sorted);
  const peak = Math.max(...made.map((bin) => bin.size));
  const ranges = made[0].label !== figure(made[0].from);
  const longest = Math.max(...made.map((bin) => figure(bin.from).length));
  // On a phone there is room for about 36 characters of labels.
  const every = Math.ceil(((longest + 1) * made.length) / 44);
  const width = 100 / Math.max(made.length, 5);
  const at = (place) => `${50 + (place - made.length / 2) * width}%`;
  function bar({ from, label, size }, index) {
    const height = size && Math.max(2, (size / peak) * TALLEST);
    const shape = { x: at(index + 0.05), y: FLOOR - height, width: `${0.9 * width}%`, height };
    // A range is labelled at its lower edge, and a single value at its middle.
    const tick = { x: at(index + (ranges ? 0.05 : 0.5)), y: FLOOR + 18 };
    return svg(
      "g",
      { role: "img", "aria-label": `${label}: ${count(size, "owner")}` },
      svg("title", {}, `${label}: ${count(size, "owner")}`),
      svg("rect", { ...shape, rx: 2 }),
      size > 0 && svg("text", { x: at(index + 0.5), y: FLOOR - height - 6 }, number(size)),
      index % every === 0 &&
        svg("text", { ...tick, class: ranges ? "tick edge" : "tick" }, figure(from)),
    );
  }
  const floor = svg("line", { x1: 0, x2: "100%", y1: FLOOR, y2: FLOOR });
  return h("div", { class: "histogram" }, svg("svg", { height: FLOOR + 24 }, floor, made.map(bar)));
}
