// The cluster's hosts, nodes and coordinators.

import { call } from "./api.js";
import { button, el, section, table } from "./dom.js";
import { rate, size, span } from "./words.js";

// Rates are taken over this many refreshes.
const READINGS = 5;

export const isUp = (node) => node.state !== "down";

export const total = (nodes, field) => nodes.reduce((sum, node) => sum + node[field], 0);

function hostOf({ address }) {
  const host = address.replace(/^\w+:\/\/|\.?:\d+$/g, "").replace(/[[\]]/g, "").toLowerCase();
  return host === "localhost" ? "127.0.0.1" : host;
}

// What a node that is down last reported is no longer known to be true.
function disk(nodes) {
  const up = nodes.filter(isUp);
  return up.length > 0 ? `${size(total(up, "used_bytes"))} of ${size(total(up, "capacity_bytes"))}` : "";
}

const version = ({ version, level }, newest) =>
  version && el("span", { class: level < newest && "degraded" }, version, level < newest && `, level ${level}`);

function hostRow([host, nodes]) {
  const up = nodes.filter(isUp).length;
  return [
    host,
    el("strong", { class: up === nodes.length ? "up" : up > 0 ? "degraded" : "down" }, `${up} of ${nodes.length}`),
    [...new Set(nodes.map(({ zone }) => zone))].filter(Boolean).join(", "),
    disk(nodes),
  ];
}

function nodeRow(node, rateOf, newest) {
  const drain = () => confirm(`Move everything off ${node.name}?`) && call("POST", "drain", { name: node.name });
  const notes = [
    node.checking && "checking",
    node.full && "full",
    node.nearly_full && "nearly full",
    node.maintenance_seconds > 0 && `under maintenance for ${span(node.maintenance_seconds)} more`,
  ].filter(Boolean);
  const look = node.state === "up" && notes.length > 0 ? "degraded" : node.state;
  const action = node.state === "up"
    ? button("Drain", drain, `Drain ${node.name}`)
    : button("Put back", () => call("DELETE", "drain", { name: node.name }), `Put back ${node.name}`);
  return [
    node.zone ? `${node.name} (${node.zone})` : node.name,
    el("strong", { class: `note ${look}` }, [node.state, ...notes].join(", ")),
    hostOf(node),
    version(node, newest),
    node.chunks.toLocaleString(),
    disk([node]),
    rateOf(node, "served_bytes"),
    rateOf(node, "repair_served_bytes"),
    isUp(node) && action,
  ];
}

// Gives a function that draws each status in turn. It remembers the last few, to show rates.
export function members() {
  let readings = [];
  return ({ nodes, coordinators, level }, stale) => {
    const reading = { at: performance.now(), nodes: new Map(nodes.map((node) => [node.name, node])) };
    readings = stale ? [] : [...readings, reading].slice(-READINGS);
    function rateOf(node, field) {
      const earlier = readings.length > 1 && isUp(node) && readings[0].nodes.get(node.name);
      return earlier &&
        rate(1000 * Math.max(0, node[field] - earlier[field]) / Math.max(1, reading.at - readings[0].at));
    }
    const newest = Math.max(...[...nodes, ...coordinators].map(({ level }) => level));
    const state = stale ? "Last state" : "State";
    const coordinatorRow = (one) => [one.address, el("strong", { class: one.state }, one.state), version(one, newest)];
    return [
      section(
        "Nodes",
        table(
          ["Node", state, "Host", "Version", "Chunks", "Disk used", "Serving", "For repair", "Action"],
          nodes.map((node) => nodeRow(node, rateOf, newest)),
          "No node has joined.",
        ),
      ),
      el(
        "div",
        { class: "cards wide" },
        section(
          "Hosts",
          table(["Host", "Nodes up", "Zone", "Disk used"], [...Map.groupBy(nodes, hostOf)].map(hostRow), "None yet."),
        ),
        section(
          "Coordinators",
          table(["Address", state, "Version"], coordinators.map(coordinatorRow)),
          el("p", { class: "faint" }, `The cluster is at level ${Math.max(level, 1)}.`),
        ),
      ),
    ];
  };
}
