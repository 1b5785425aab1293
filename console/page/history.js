// The last hour in graphs, and the latest events.

import { call } from "./api.js";
import { chart } from "./chart.js";
import { el, plain, prose, section } from "./dom.js";
import { live } from "./live.js";
import { clock, duration, rate, size } from "./words.js";

// The graphs begin at the first sample, and cover at least a minute and at most an hour.
const [MINUTE_MS, HOUR_MS] = [60_000, 3_600_000];

function graphs(samples, now) {
  const span = [Math.min(samples[0]?.time_ms ?? now, now - MINUTE_MS), now];
  const perSecond = (field) => (sample) => 1000 * sample[field] / Math.max(sample.span_ms, 1000);
  const of = (field) => (sample) => sample[field];
  return section(
    "The last hour",
    el(
      "div",
      { class: "cards" },
      chart("Throughput", samples, span, rate, [
        { label: "Read", kind: "first", value: perSecond("read_bytes") },
        { label: "Written, with parity", kind: "second", value: perSecond("written_bytes") },
        { label: "Repair", kind: "third", value: perSecond("repair_bytes") },
      ]),
      chart("Latency at the nodes", samples, span, duration, [
        { label: "Read, median", kind: "first minor", value: of("read_median_us") },
        { label: "Read, 99%", kind: "first", value: of("read_p99_us") },
        { label: "Write, median", kind: "second minor", value: of("write_median_us") },
        { label: "Write, 99%", kind: "second", value: of("write_p99_us") },
      ]),
      chart("Space", samples, span, size, [
        { label: "Objects", kind: "first", value: of("object_bytes") },
        { label: "Used on nodes that are up", kind: "second", value: of("used_bytes") },
      ]),
    ),
  );
}

function log(events) {
  const line = ({ time_ms, kind, text }) =>
    el("li", { class: kind }, el("span", { class: "faint" }, clock(time_ms)), " ", prose(plain(text)));
  return section("Recent events", el("ol", { class: "events", tabindex: 0 }, events.toReversed().map(line)));
}

export function history(signal) {
  let samples = [];
  async function load() {
    const answer = await call("GET", "history", { after: samples.at(-1)?.time_ms ?? 0 }, { signal });
    samples = [...samples, ...answer.samples];
    const now = answer.now_ms ?? samples.at(-1)?.time_ms ?? Date.now();
    samples = samples.filter(({ time_ms }) => time_ms >= now - HOUR_MS && time_ms <= now + MINUTE_MS);
    const value = { samples, now, events: answer.events };
    // What led up to an outage is worth seeing during it.
    if (answer.problem) throw Object.assign(new Error(answer.problem), { known: value });
    return value;
  }
  return live(signal, 2000, load, ({ samples, now, events }) => [graphs(samples, now), log(events)]).element;
}
