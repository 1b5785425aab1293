// A stripe of an orthogonal code, or of a product code with t = 2, as a square grid. Each row and
// each column XORs to zero, so a chunk's two groups are the rest of its row and of its column.

import { svg } from "./dom.js";

const ORTHOGONAL_SIDE = 4;

// Beyond this, the labels would cover each other.
const LONGEST_SIDE = 8;

// From the middle of the picture to the outer rows and columns.
const REACH = 175;

// `look` gives the attributes of a chunk's element. There is no picture for other codes.
export function grid(stripe, look) {
  const isOrthogonal = stripe.code.startsWith("orthogonal:");
  const side = isOrthogonal ? ORTHOGONAL_SIDE : Number(stripe.code.match(/^product:(\d+),2$/)?.[1]) + 1;
  if (!(side <= LONGEST_SIDE)) return null;
  const places = Array.from({ length: side }, (_, index) => REACH * (2 * index / (side - 1) - 1));
  const lines = places.flatMap((at) => [
    svg("line", { x1: -REACH, y1: at, x2: REACH, y2: at }),
    svg("line", { x1: at, y1: -REACH, x2: at, y2: REACH }),
  ]);
  // A shortened stripe stores only some of the cells.
  const cells = stripe.chunks.map((chunk) => {
    const [y, x] = chunk.label.match(/\d+/g).map((number) => places[number - 1]);
    const frame = svg("rect", { x: x - 22, y: y - 14, width: 44, height: 28, rx: chunk.data ? 4 : 14 });
    return svg("g", look(chunk), frame, svg("text", { x, y }, chunk.label));
  });
  const label = `The chunks as a grid of ${side} by ${side}`;
  return svg(
    "svg",
    { class: "graph grid", viewBox: "-205 -205 410 410", role: "img", "aria-label": label },
    lines,
    cells,
  );
}
