// A line chart over time. The lines stretch to any width, and the labels are ordinary text.

import { el, svg } from "./dom.js";
import { clock } from "./words.js";

const [WIDTH, HEIGHT] = [1000, 100];

// Samples touch. A longer hole between two is a time with no leader, and no line crosses it.
const HOLE_MS = 3000;

// Paths through the samples that have a value: lines, and a dot for each sample that stands alone.
function paths(samples, { kind, value }, x, y) {
  const has = (sample) => sample && value(sample) !== null;
  const joined = (before, after) =>
    has(before) && has(after) && Math.abs(after.time_ms - after.span_ms - before.time_ms) < HOLE_MS;
  let [lines, dots] = ["", ""];
  samples.forEach((sample, index) => {
    if (!has(sample)) return;
    const point = `${x(sample.time_ms).toFixed(1)} ${y(value(sample)).toFixed(1)}`;
    if (joined(samples[index - 1], sample)) lines += `L${point}`;
    else if (joined(sample, samples[index + 1])) lines += `M${point}`;
    else dots += `M${point}h0`;
  });
  return [svg("path", { class: kind, d: lines }), svg("path", { class: `${kind} dots`, d: dots })];
}

// Each line has a `label`, a `kind` for its look, and a `value` of a sample, which may be null.
export function chart(title, samples, [from, to], format, lines) {
  const top = Math.max(0, ...lines.flatMap(({ value }) => samples.map(value)));
  const x = (time) => WIDTH * (time - from) / (to - from);
  const y = (value) => HEIGHT * (1 - value / (top || 1));
  const latest = (value) => samples.length > 0 ? value(samples.at(-1)) : null;
  const key = ({ label, kind, value }) =>
    el(
      "li",
      {},
      el("span", { class: `key ${kind}` }),
      `${label} `,
      el("strong", {}, latest(value) === null ? "none" : format(latest(value))),
    );
  return el(
    "figure",
    { class: "chart", "aria-label": title },
    el("figcaption", {}, el("strong", {}, title), el("span", { class: "faint" }, top > 0 && `peak ${format(top)}`)),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      lines.toReversed().map((line) => paths(samples, line, x, y)),
    ),
    el("p", { class: "axis faint" }, el("span", {}, clock(from)), el("span", {}, clock(to))),
    el("ul", {}, lines.map(key)),
  );
}
