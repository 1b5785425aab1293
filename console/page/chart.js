// A line chart over time. The lines stretch to any width, and the labels are ordinary text.

import { el, svg } from "./dom.js";
import { clock } from "./words.js";

const [WIDTH, HEIGHT] = [1000, 100];

// Samples touch. A longer hole between two is a time with no leader, and no line crosses it.
const HOLE_MS = 3000;

// A path through the samples that have a value. One that stands alone is a dot.
function path(samples, value, x, y) {
  const step = (sample, index) => {
    if (value(sample) === null) return "";
    const before = samples[index - 1];
    const joined = before && value(before) !== null &&
      Math.abs(sample.time_ms - sample.span_ms - before.time_ms) < HOLE_MS;
    const point = `${x(sample.time_ms).toFixed(1)} ${y(value(sample)).toFixed(1)}`;
    return joined ? `L${point}` : `M${point}h0`;
  };
  return samples.map(step).join("");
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
      lines.map(({ kind, value }) => svg("path", { class: kind, d: path(samples, value, x, y) })),
    ),
    el("p", { class: "axis faint" }, el("span", {}, clock(from)), el("span", {}, clock(to))),
    el("ul", {}, lines.map(key)),
  );
}
