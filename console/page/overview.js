// How safe the data is, how the nodes are, and what the cluster is doing.

import { call, repeat, watch } from "./api.js";
import { button, count, el, name, notify, section, size, table, update } from "./dom.js";

const EVENTS_SHOWN = 200;

// Rates are taken over this many refreshes.
const SAMPLES = 5;

const figure = (text, kind = "") => el("p", { class: `figure ${kind}` }, text);

function safety(status) {
  const zones = status.tolerates_zones === null ? "" : ` So can ${count(status.tolerates_zones, "zone")}.`;
  return section(
    "Can still lose",
    figure(count(status.tolerates, "node"), status.health),
    el("p", {}, el("strong", { class: status.health }, status.health), `: ${status.summary}${zones}`),
  );
}

function capacity({ nodes, objects, object_bytes }) {
  const total = (field) => nodes.filter((node) => node.state !== "down").reduce((sum, node) => sum + node[field], 0);
  const [used, all] = [total("used_bytes"), total("capacity_bytes")];
  return section(
    "Capacity",
    figure(size(used)),
    el("meter", { value: used, max: all || 1, "aria-label": "Disk space used" }),
    el("p", {}, `of ${size(all)} on the nodes that are up. ${count(objects, "object")}, ${size(object_bytes)} in all.`),
  );
}

// Follows a repair from when this page first saw it, to say how far it is and how long it will take.
function repairMeter() {
  let began = null;
  return ({ repair: { groups_pending: left } }) => {
    if (left === 0) return began = null;
    if (!began || left > began.left) began = { left, at: performance.now() };
    const done = began.left - left;
    const seconds = Math.ceil((performance.now() - began.at) / 1000 / done * left);
    const rest = seconds < 120
      ? `${seconds} s`
      : seconds < 7200
      ? `${Math.round(seconds / 60)} min`
      : `${Math.round(seconds / 3600)} h`;
    return [
      figure(done > 0 ? `About ${rest} left` : "Under way", "degraded"),
      el("progress", { value: done, max: began.left, "aria-label": "Repair" }),
      el("p", {}, `${count(left, "placement group")} to go.`),
    ];
  };
}

function upkeep({ repair, scrub, chunks_missing }, progress) {
  const order = (path, text) => () => call("POST", path).then(() => notify(text));
  const scrubbing = scrub.groups_pending > 0 ? `, ${count(scrub.groups_pending, "placement group")} to go` : "";
  return section(
    "Repair",
    el("div", {}, progress ?? figure(chunks_missing > 0 ? "Waiting" : "Nothing to do")),
    el(
      "p",
      {},
      `${count(repair.chunks_rebuilt, "chunk")} rebuilt. ${
        count(scrub.chunks_checked, "chunk")
      } scrubbed, ${scrub.chunks_bad} bad${scrubbing}.`,
    ),
    el(
      "p",
      { class: "row" },
      button("Start a scrub", order("scrub", "The scrub has begun.")),
      chunks_missing > 0 && button("Repair now", order("repair", "Nodes that are down are no longer waited for.")),
    ),
  );
}

function nodeRow(node, earlier, seconds) {
  const rate = (field) => `${size(earlier && seconds > 0 ? Math.max(0, node[field] - earlier[field]) / seconds : 0)}/s`;
  const drain = () => confirm(`Move everything off ${node.name}?`) && call("POST", "drain", { name: node.name });
  const notes = [node.state, node.checking && "checking", node.full && "full"].filter(Boolean);
  const action = node.state === "up"
    ? button("Drain", drain, `Drain ${node.name}`)
    : button("Put back", () => call("DELETE", "drain", { name: node.name }), `Put back ${node.name}`);
  return [
    node.zone ? `${node.name} (${node.zone})` : node.name,
    el("strong", { class: node.state }, notes.join(", ")),
    node.chunks.toLocaleString(),
    node.capacity_bytes > 0 ? `${size(node.used_bytes)} of ${size(node.capacity_bytes)}` : "",
    rate("served_bytes"),
    rate("repair_served_bytes"),
    node.state !== "down" && action,
  ];
}

export function overview(_, signal) {
  const [view, log, meter] = [el("div"), el("ol", { class: "events", tabindex: 0 }), repairMeter()];
  let samples = [];
  repeat(signal, 700, async () => {
    const status = await call("GET", "status", {}, { signal });
    samples = [...samples, { at: performance.now(), nodes: new Map(status.nodes.map((node) => [node.name, node])) }]
      .slice(-SAMPLES);
    const seconds = (samples.at(-1).at - samples[0].at) / 1000;
    const rows = status.nodes.map((node) => nodeRow(node, samples[0].nodes.get(node.name), seconds));
    const coordinators = status.coordinators.map(({ address, state }) => `${address} (${state})`).join(", ");
    update(
      view,
      el("div", { class: "cards" }, safety(status), capacity(status), upkeep(status, meter(status))),
      el(
        "div",
        {},
        status.advice.length > 0 && section("What to do", status.advice.map((line) => el("p", {}, name(line)))),
      ),
      section(
        "Nodes",
        table(["Node", "State", "Chunks", "Disk", "Serving", "For repair", "Action"], rows, "No node has joined."),
        el("p", { class: "faint" }, `Coordinators: ${coordinators}`),
      ),
    );
  });
  watch(signal, (events) => {
    for (const { time_ms, kind, text } of events.slice(-EVENTS_SHOWN)) {
      log.prepend(
        el(
          "li",
          { class: kind },
          el("span", { class: "faint" }, new Date(time_ms).toLocaleTimeString()),
          " ",
          name(text),
        ),
      );
    }
    while (log.children.length > EVENTS_SHOWN) log.lastChild.remove();
  });
  return [el("h1", {}, "Overview"), view, section("Events since this page was opened", log)];
}
