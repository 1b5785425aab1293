// A stripe of a code with t = 2 as a complete graph: each chunk is an edge, and the edges at one
// vertex XOR to zero. So a chunk's two groups are the other edges at its two ends.

import { svg } from "./dom.js";

// Beyond this, the labels would cover each other.
const MOST_VERTICES = 8;

// `look` gives the attributes of a chunk's element. There is no picture for other codes.
export function graph(stripe, look) {
  const vertices = Number(stripe.code.match(/^(\d+),2$/)?.[1]) + 2;
  if (!(vertices <= MOST_VERTICES)) return null;
  const numbers = Array.from({ length: vertices }, (_, index) => index + 1);
  const point = (number) =>
    [Math.sin, (angle) => -Math.cos(angle)].map((part) => 185 * part(2 * Math.PI * (number - 1) / vertices));
  const [lines, tags] = [[], []];
  for (const [a, b] of numbers.flatMap((a) => numbers.slice(a).map((b) => [a, b]))) {
    const [[x1, y1], [x2, y2]] = [point(a), point(b)];
    const chunk = stripe.chunks.find(({ label }) => label === `{${a},${b}}`);
    lines.push(svg("g", chunk ? look(chunk) : {}, svg("line", { x1, y1, x2, y2 })));
    if (!chunk) continue;
    // Diameters all have the same middle.
    const along = 2 * (b - a) === vertices ? 0.4 : 0.5;
    const [x, y] = [x1 + along * (x2 - x1), y1 + along * (y2 - y1)];
    const frame = svg("rect", { x: x - 19, y: y - 11, width: 38, height: 22, rx: chunk.data ? 4 : 11 });
    tags.push(svg("g", look(chunk), frame, svg("text", { x, y }, chunk.label)));
  }
  const dots = numbers.map((number) => {
    const [x, y] = point(number);
    return [svg("circle", { cx: x, cy: y, r: 14 }), svg("text", { x, y }, number)];
  });
  const label = `The chunks as the edges of a complete graph on ${vertices} vertices`;
  return svg(
    "svg",
    { class: "graph", viewBox: "-205 -205 410 410", role: "img", "aria-label": label },
    lines,
    tags,
    dots,
  );
}
