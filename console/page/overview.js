// How safe the data is, how much room is left, and what the cluster is doing.

import { call } from "./api.js";
import { button, el, notify, plain, prose, section, update } from "./dom.js";
import { history } from "./history.js";
import { live } from "./live.js";
import { isUp, members, total } from "./members.js";
import { count, size, span } from "./words.js";

const figure = (text, kind = "") => el("p", { class: `figure ${kind}` }, text);

const paragraph = (text) => el("p", {}, prose(plain(text)));

// What the loss of a whole host or zone would do. There is no figure where the cluster has none.
function wholeLoss(tolerated, domain) {
  if (tolerated === null) return null;
  return tolerated === 0
    ? el("p", { class: "degraded" }, `Losing a whole ${domain} can lose objects.`)
    : el("p", {}, `Any ${count(tolerated, `whole ${domain}`)} can be lost.`);
}

function mirror(copy) {
  if (!copy) return el("p", {}, "The nodes keep no mirror of the catalog before the upgrade is finished.");
  const { behind_ms, nodes, nodes_wanted } = copy;
  if (nodes.length === 0) return el("p", { class: "degraded" }, "No node that is up has the catalog's mirror.");
  const behind = behind_ms > 0 ? `${span(Math.ceil(behind_ms / 1000))} behind` : "up to date";
  const late = behind_ms > 5000 || nodes.length < nodes_wanted;
  const text = `The catalog's mirror is ${behind}, on ${nodes.length} of ${count(nodes_wanted, "node")}.`;
  return el("p", late ? { class: "degraded" } : {}, text);
}

function safety({ health, summary, tolerates, tolerates_hosts, tolerates_zones, nodes, catalog_mirror }) {
  const zonesDown = [...Map.groupBy(nodes, ({ zone }) => zone)].filter(([zone, own]) => zone && !own.some(isUp));
  const unknown = tolerates === 0 && nodes.some(({ checking }) => checking);
  const margin = tolerates > 0 ? count(tolerates, "node") : unknown ? "Not known yet" : "No node";
  return section(
    "Can still lose",
    figure(margin, health === "healthy" && tolerates === 0 ? "degraded" : health),
    el("p", {}, el("strong", { class: health }, health), ": ", prose(plain(summary))),
    zonesDown.map(([zone]) => el("p", { class: "down" }, `The zone ${zone} is down.`)),
    tolerates > 0 && [wholeLoss(tolerates_zones, "zone"), wholeLoss(tolerates_hosts, "host")],
    mirror(catalog_mirror),
  );
}

function space({ nodes, objects, object_bytes, free_bytes, repair_room_lacking_bytes: lacking, level }) {
  const up = nodes.filter(isUp);
  const [used, all] = [total(up, "used_bytes"), total(up, "capacity_bytes")];
  return section(
    "Space",
    figure(`${size(used)} used`),
    el("meter", { value: used, max: all || 1, high: 0.85 * all, "aria-label": "Disk space used" }),
    el("p", {}, `of ${size(all)}${up.length < nodes.length ? " on the nodes that are up" : ""}.`),
    el("p", {}, `${count(objects, "object")}, ${size(object_bytes)} in all.`),
    // A leader of the first release reports neither.
    level > 0 && el("p", {}, `There is room for about ${size(free_bytes)} more.`),
    lacking > 0 && el("p", { class: "degraded" }, `Repair would lack ${size(lacking)} of room.`),
  );
}

// Follows a repair from when this page first saw it, to say how far it is and how long it will take.
function repairMeter() {
  let began = null;
  return ({ repair: { groups_pending: left, groups_failing: failing } }) => {
    if (left === 0) return began = null;
    if (!began || left > began.left) began = { left, at: performance.now() };
    const done = began.left - left;
    const seconds = Math.ceil((performance.now() - began.at) / 1000 / done * left);
    return [
      failing > 0
        ? figure("Failing", "failed")
        : figure(done > 0 ? `About ${span(seconds)} left` : "Under way", "degraded"),
      el("progress", { value: done, max: began.left, "aria-label": "Repair" }),
      el("p", {}, `${count(left, "placement group")} to go.`),
    ];
  };
}

function upkeep({ repair, scrub, chunks_missing, nodes }, progress) {
  const order = (path, text) => () => call("POST", path).then(() => notify(text));
  const held = nodes.some((node) => node.maintenance_seconds > 0) ? ", except those under maintenance" : "";
  const scrubbing = scrub.groups_pending > 0 ? `, ${count(scrub.groups_pending, "placement group")} to go` : "";
  return section(
    "Repair",
    el("div", {}, progress ?? (chunks_missing > 0 ? figure("Waiting", "degraded") : figure("Nothing to do"))),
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
      chunks_missing > 0 &&
        button("Repair now", order("repair", `Nodes that are down are no longer waited for${held}.`)),
    ),
  );
}

function recoding({ bucket, code, listing, bytes_done, bytes_left, waiting }) {
  const progress = listing
    ? "looking through its objects"
    : `${size(bytes_done)} of ${size(bytes_done + bytes_left)} done`;
  return `${bucket} is changing to code ${code}: ${progress}${waiting && `; waiting: ${waiting}`}.`;
}

// An old verdict may be the opposite of the truth, so it is withdrawn and not just greyed.
const unknown = (title) => section(title, figure("Not known"));

export function overview(_, signal) {
  // The tables grow with the cluster, and so come last.
  const [meter, tables, below] = [repairMeter(), members(), el("div")];
  function draw(status, stale) {
    const notes = (title, lines = []) =>
      el("div", {}, !stale && lines.length > 0 && section(title, lines.map(paragraph)));
    below.classList.toggle("stale", stale);
    update(below, ...tables(status, stale));
    const cards = stale
      ? [unknown("Can still lose"), space(status), unknown("Repair")]
      : [safety(status), space(status), upkeep(status, meter(status))];
    return [
      el("div", { class: "cards" }, cards),
      notes("What to do", status.advice),
      notes("Codes", [...status.recodings.map(recoding), ...status.suggestions]),
    ];
  }
  const status = live(signal, 700, () => call("GET", "status", {}, { signal }), draw);
  return [el("h1", {}, "Overview"), status.element, history(signal), below];
}
