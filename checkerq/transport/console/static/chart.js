// A small area chart whose scale starts at zero.

import { svg } from "./dom.js";
import { duration, rate } from "./format.js";

const [WIDTH, HEIGHT, MARGIN] = [120, 32, 2];

export function chart(label, points, tone) {
  const frame = {
    class: `chart ${tone}`,
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
  };
  const floor = HEIGHT - MARGIN;
  const span = points.length && points.at(-1)[0] - points[0][0];
  if (!span) {
    const baseline = svg("path", { class: "idle", d: `M0,${floor}H${WIDTH}` });
    return svg("svg", frame, svg("title", {}, `${label}: measuring`), baseline);
  }
  const peak = Math.max(...points.map(([, value]) => value));
  const place = ([at, value]) => [
    (((at - points[0][0]) / span) * WIDTH).toFixed(1),
    (floor - (value / (peak || 1)) * (floor - MARGIN)).toFixed(1),
  ];
  const line = `M${points.map(place).join("L")}`;
  return svg(
    "svg",
    frame,
    svg("title", {}, `${label}: at most ${rate(peak)} in the last ${duration(span)}`),
    svg("path", { class: "area", d: `${line}V${floor}H0Z` }),
    svg("path", { class: "line", d: line }),
  );
}
