// The objects and folders under a prefix: finding, selecting and acting on them.

import { actions, deleteAll, downloadAll } from "./actions.js";
import { call } from "./api.js";
import { about } from "./buckets.js";
import { acting, button, el, field, link, name, plain, section, table, update } from "./dom.js";
import { uploader } from "./upload.js";
import { size, time } from "./words.js";

// A heading that links to each folder on the way to a key.
export function trail(bucket, key) {
  const steps = key.split("/");
  const folders = steps.slice(0, -1).map((
    step,
    index,
  ) => [link({ page: "folder", bucket, prefix: `${steps.slice(0, index + 1).join("/")}/` }, name(step)), " / "]);
  return el("h1", {}, link({ page: "folder", bucket, prefix: "" }, name(bucket)), " / ", folders, name(steps.at(-1)));
}

const checkbox = (checked, toggle, label = false) =>
  el("input", { type: "checkbox", checked: checked && "", "aria-label": label, onclick: toggle });

const isFolder = (entry) => entry.size === undefined;

export function folder({ bucket = "", prefix = "", find = "" }, signal) {
  const [view, selected, usage] = [el("div"), new Set(), about(bucket, signal)];
  let [shown, more, deleted, asked] = [[], false, false, 0];

  function select(entries, on) {
    for (const { key } of entries) on ? selected.add(key) : selected.delete(key);
    draw();
  }

  function row(entry) {
    const { key } = entry;
    const text = key.slice(prefix.length) || key;
    const place = isFolder(entry) ? { page: "folder", bucket, prefix: key } : { page: "object", bucket, key };
    if (entry.deleted) return [link(place, name(text)), "deleted", time(entry.modified), ""];
    const box = checkbox(selected.has(key), () => select([entry], !selected.has(key)), `Select ${plain(text)}`);
    const first = el("span", { class: "choice" }, box, link(place, name(text)));
    if (isFolder(entry)) return [first, "", "", ""];
    return [first, size(entry.size), time(entry.modified), actions(bucket, key, reload)];
  }

  function draw() {
    // Only what is in sight can be acted on.
    const present = shown.filter((entry) => !entry.deleted);
    const chosen = present.filter(({ key }) => selected.has(key));
    const keysOf = (folders) => chosen.filter((entry) => isFolder(entry) === folders).map(({ key }) => key);
    const selection = { bucket, base: prefix, keys: keysOf(false), folders: keysOf(true) };
    const all = chosen.length === present.length;
    const bar = present.length > 0 && [
      el("label", { class: "choice" }, checkbox(all, () => select(present, !all)), more ? "All shown" : "All"),
      chosen.length > 0 && el("span", {}, `${chosen.length.toLocaleString()} selected`),
      chosen.length > 0 && button("Download as ZIP", () => downloadAll(selection)),
      chosen.length > 0 && button("Delete selected", () => deleteAll(selection).finally(reload)),
    ];
    const empty = find ? `No key here begins with ${plain(find)}` : "There is nothing here.";
    update(
      view,
      el("p", { class: "row selection" }, bar),
      table(["Key", "Size", "Modified", "Actions"], shown.map(row), empty),
      more && button("Show more", () => load(shown)),
    );
  }

  async function load(earlier) {
    const turn = ++asked;
    const query = { bucket, prefix: prefix + find, after: earlier.at(-1)?.key ?? "", deleted };
    const page = await call("GET", "objects", query, { signal }).catch((error) => {
      view.classList.add("stale");
      throw error;
    });
    if (turn !== asked) return;
    view.classList.remove("stale");
    [shown, more] = [[...earlier, ...page.entries], page.more];
    for (const key of selected) if (!shown.some((entry) => entry.key === key)) selected.delete(key);
    draw();
  }

  const reload = () => signal.aborted || Promise.all([load([]), usage.refresh()]);

  const oninput = acting(({ target }) => {
    find = target.value;
    history.replaceState(null, "", `#${new URLSearchParams({ page: "folder", bucket, prefix, find })}`);
    return load([]);
  });
  const onchange = acting(({ target }) => {
    deleted = target.checked;
    return load([]);
  });
  const filters = el(
    "div",
    { class: "row filters" },
    field("Search by prefix", { type: "search", value: find, autocapitalize: "off", oninput }),
    el("label", { class: "choice" }, el("input", { type: "checkbox", onchange }), "Show deleted keys"),
  );
  acting(() => load([]))();
  return [
    trail(bucket, prefix),
    usage.element,
    section("Upload", uploader(bucket, prefix, reload)),
    section("Objects", filters, view),
  ];
}
