// Buckets, and the folders in them.

import { call, upload } from "./api.js";
import {
  acting,
  button,
  el,
  field,
  form,
  link,
  name,
  notify,
  plain,
  section,
  size,
  table,
  time,
  update,
} from "./dom.js";

export function buckets() {
  const view = el("div");
  const row = ([bucket, code, created]) => {
    const remove = () =>
      confirm(`Remove the bucket ${bucket}?`) && call("DELETE", "buckets", { name: bucket }).then(refresh);
    return [
      link({ page: "folder", bucket, prefix: "" }, bucket),
      code,
      time(created),
      button("Remove", remove, `Remove ${bucket}`),
    ];
  };
  const refresh = async () =>
    update(
      view,
      table(["Bucket", "Code", "Made", "Action"], (await call("GET", "buckets")).map(row), "There are no buckets yet."),
    );
  acting(refresh)();
  const create = form(
    "Make bucket",
    (fields) => call("POST", "buckets", fields).then(refresh),
    field("Name", { name: "name", required: "" }),
  );
  return [el("h1", {}, "Buckets"), section("All buckets", view, create)];
}

// A heading that links to each folder on the way to a key.
export function trail(bucket, key) {
  const steps = key.split("/");
  const folders = steps.slice(0, -1).map((
    step,
    index,
  ) => [link({ page: "folder", bucket, prefix: `${steps.slice(0, index + 1).join("/")}/` }, name(step)), " / "]);
  return el("h1", {}, link({ page: "folder", bucket, prefix: "" }, name(bucket)), " / ", folders, name(steps.at(-1)));
}

export function actions(bucket, key, deleted) {
  const download = async () => {
    const href = `download?${new URLSearchParams(await call("POST", "tickets", { bucket, key }))}`;
    el("a", { href, download: "" }).click();
  };
  const remove = () => confirm(`Delete ${plain(key)}?`) && call("DELETE", "objects", { bucket, key }).then(deleted);
  return [button("Download", download, `Download ${plain(key)}`), button("Delete", remove, `Delete ${plain(key)}`)];
}

export function folder({ bucket = "", prefix = "" }) {
  const [view, progress] = [el("div"), el("progress", { hidden: "", "aria-label": "Upload" })];
  let shown = [];
  const row = ({ key, size: bytes, modified }) => {
    const text = name(key.slice(prefix.length) || key);
    if (bytes === undefined) return [link({ page: "folder", bucket, prefix: key }, text), "", "", ""];
    return [
      link({ page: "object", bucket, key }, text),
      size(bytes),
      time(modified),
      actions(bucket, key, () => load([])),
    ];
  };
  async function load(earlier) {
    const { entries, more } = await call("GET", "objects", { bucket, prefix, after: earlier.at(-1)?.key ?? "" });
    shown = [...earlier, ...entries];
    update(
      view,
      table(["Key", "Size", "Modified", "Actions"], shown.map(row), "There is nothing here."),
      more && button("Show more", () => load(shown)),
    );
  }
  const picker = field("Files", { type: "file", multiple: "", required: "" });
  async function send() {
    progress.hidden = false;
    try {
      for (const file of picker.control.files) {
        const key = prefix + file.name;
        const first = (await call("GET", "objects", { bucket, prefix: key, after: "" })).entries[0];
        if (first?.key === key && !confirm(`Replace ${plain(key)}?`)) continue;
        await upload({ bucket, key }, file, ({ loaded, total }) => progress.value = loaded / (total || 1));
        notify(`Stored ${key}.`);
      }
    } finally {
      progress.hidden = true;
      await load([]);
    }
  }
  acting(() => load([]))();
  return [trail(bucket, prefix), section("Objects", form("Upload", send, picker), progress, view)];
}
