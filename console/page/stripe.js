// An object, and a live picture of one of its stripes.

import { actions } from "./actions.js";
import { call, watch } from "./api.js";
import { button, el, name, section, sentence, table } from "./dom.js";
import { trail } from "./folder.js";
import { graph } from "./graph.js";
import { grid } from "./grid.js";
import { protection } from "./keeping.js";
import { live } from "./live.js";
import { versions } from "./versions.js";
import { size, time } from "./words.js";

const GROUP_COLOURS = 4;

// How long a chunk that has been rebuilt stands out, and how many events are kept.
const GLOWS_MS = 8000;
const EVENTS_SHOWN = 20;

const percent = (share) => `${Math.round(100 * share)}%`;

const groupClass = (index) => `group-${index % GROUP_COLOURS}`;

// The ways to read a chunk: its holder and then its groups, each with its share while it is hot.
function routes(chunk, chunks) {
  const isUp = (label) => chunks.some((other) => other.label === label && other.up);
  const line = (labels, index) => {
    const kind = index === 0 ? "selected" : groupClass(index - 1);
    const text = index === 0 ? `${chunk.label} from ${chunk.node ?? "no node"}` : labels.join(" ⊕ ");
    const share = chunk.routes[index] !== undefined && `: ${percent(chunk.routes[index])} of reads`;
    return el("li", {}, el("span", { class: `chunk ${kind}` }, text), labels.every(isUp) ? share : ": not available");
  };
  return [
    el(
      "p",
      {},
      `${chunk.label} is ${chunk.data ? "data" : "parity"}${
        chunk.routes.length > 0 ? ", and hot" : ""
      }. It can be read as:`,
    ),
    el("ul", { "aria-label": "Routes" }, [[chunk.label], ...chunk.groups].map(line)),
  ];
}

function holders(chunks, look) {
  const byNode = [...Map.groupBy(chunks, (chunk) => chunk.node ?? "no node")];
  byNode.sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  const box = ([node, own]) =>
    el(
      "div",
      { role: "group", "aria-label": node },
      el("span", { class: own[0].up ? "" : "down" }, own[0].up || !own[0].node ? node : `${node}, down`),
      el("div", { class: "row" }, own.map((chunk) => el("button", look(chunk), chunk.label))),
    );
  return el("div", { class: "holders" }, byNode.map(box));
}

export function object({ bucket = "", key = "" }, signal) {
  let [found, offset, chosen, events] = [null, 0, null, []];

  function picture(stripe) {
    const { chunks, range: [start, end] } = stripe;
    // Until one is chosen, the most telling one.
    const tests = [(c) => c.label === chosen, (c) => !c.up, (c) => c.routes.length > 1, (c) => c.data];
    const selected = tests.map((test) => chunks.find(test)).find(Boolean);
    const own = events.filter(({ text }) => text.endsWith(`(stripe ${stripe.id})`));
    function look(chunk) {
      const group = selected.groups.findIndex((labels) => labels.includes(chunk.label));
      const route = chunk === selected ? 0 : group + 1 || NaN;
      const classes = [
        "chunk",
        !chunk.data && "parity",
        route >= 0 && `lit ${route === 0 ? "selected" : groupClass(group)}`,
        !chunk.up && "lost",
        (selected.routes[route] > 0 || chunk.routes[0] > 0) && "hot",
        own.some(({ text, seen }) =>
          text.startsWith(`rebuilt ${chunk.label} `) && performance.now() - seen < GLOWS_MS
        ) && "rebuilt",
      ];
      const onclick = () => view.show(chosen = chunk.label);
      return { class: classes.filter(Boolean).join(" "), onclick, "aria-pressed": String(chunk === selected) };
    }
    const go = (to) => () => view.refresh(offset = to);
    return section(
      "Stripe",
      el(
        "p",
        { class: "row" },
        `Code ${stripe.code}${stripe.shortened ? ", shortened" : ""}${
          stripe.packed ? ", a pack" : ""
        }: bytes ${start.toLocaleString()} to ${(end - 1).toLocaleString()}, in chunks of ${
          size(stripe.chunk_bytes)
        }. Parity has round corners.`,
        end < found.size && button("Next stripe", go(end)),
        start > 0 && button("Previous stripe", go(start - 1)),
      ),
      el(
        "div",
        { class: "cards" },
        graph(stripe, look) ?? grid(stripe, look),
        el("div", {}, holders(chunks, look), routes(selected, chunks)),
      ),
      el(
        "ol",
        { class: "events", "aria-label": "Repairs", "aria-live": "polite" },
        own.map(({ kind, text }) => el("li", { class: kind }, text)),
      ),
    );
  }

  function draw(answer) {
    found = answer;
    if (found.gone) return [section("Object", el("p", {}, sentence(found.gone)))];
    const facts = [["size", `${size(found.size)} (${found.size.toLocaleString()} bytes)`], [
      "modified",
      time(found.modified),
    ], ["etag", name(found.etag)]];
    const more = Object.entries(found.metadata).flatMap(([kind, all]) =>
      Object.entries(all).map(([field, value]) => [name(kind + field), name(value)])
    );
    const leave = () =>
      location.hash = new URLSearchParams({ page: "folder", bucket, prefix: key.slice(0, key.lastIndexOf("/") + 1) });
    const about = section(
      "Object",
      table(["Name", "Value"], [...facts, ...protection(found), ...more]),
      el("p", { class: "row" }, actions(bucket, key, leave)),
    );
    return [el("div", {}, found.stripe && picture(found.stripe)), about];
  }

  async function load() {
    const answer = await call("GET", "stripe", { bucket, key, offset }, { signal }).catch((error) => {
      if (error.status !== 404) throw error;
      return { gone: error.message };
    });
    // It has been replaced by a shorter one.
    if (!answer.stripe) offset = 0;
    return answer;
  }

  const view = live(signal, 400, load, draw);
  watch(signal, (news) => {
    const own = news.filter(({ text }) => text.includes(found?.stripe?.id));
    events = [...events, ...own.map((event) => ({ ...event, seen: performance.now() }))].slice(-EVENTS_SHOWN);
  });
  return [trail(bucket, key), view.element, versions(bucket, key, signal)];
}
