// Figures that keep themselves current, and that say so when they are not.

import { pause } from "./api.js";
import { el, prose, sentence, update } from "./dom.js";
import { clock } from "./words.js";

// A call to a cluster with no leader fails only after many seconds, so lateness counts by itself.
const LATE_MS = 4000;

// An element that shows `draw(value, stale)` for each value that `load` gives, until the page is
// left. While loading fails or is late, the last value stays, in grey and under a warning.
// A failure may bring an old value with it, as `known`. `refresh` loads at once.
export function live(signal, everyMs, load, draw) {
  const [warning, view] = [el("p", { class: "warning", role: "status" }), el("div")];
  const opened = Date.now();
  let [value, loaded, problem, asked, answered] = [undefined, null, null, 0, 0];

  const isStale = () => problem !== null || Date.now() - (loaded ?? opened) > everyMs + LATE_MS;

  function show() {
    const stale = isStale();
    const age = value === undefined ? "No figures." : `Out of date${loaded ? ` since ${clock(loaded)}` : ""}.`;
    const cause = sentence(problem ?? "The cluster is not answering.");
    update(warning, stale && [el("strong", {}, age), " ", prose(cause)]);
    view.classList.toggle("stale", stale);
    if (value !== undefined) update(view, ...draw(value, stale));
  }

  async function refresh() {
    const turn = ++asked;
    const outcome = await load().then((fresh) => ({ fresh }), (error) => ({ error }));
    if (turn < answered || signal.aborted) return;
    answered = turn;
    if (outcome.error) [value, problem] = [outcome.error.known ?? value, outcome.error.message];
    else [value, loaded, problem] = [outcome.fresh, Date.now(), null];
    show();
  }

  const watchdog = setInterval(() => isStale() && !view.classList.contains("stale") && show(), 250);
  signal.addEventListener("abort", () => clearInterval(watchdog));
  (async () => {
    for (; !signal.aborted; await pause(everyMs)) await refresh();
  })();
  return { element: el("div", {}, warning, view), refresh, show };
}
