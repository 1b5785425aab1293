// What can be done with objects: download, share and delete, one or several at a time.

import { call } from "./api.js";
import { button, dialog, el, field, form, name, notify, plain, update } from "./dom.js";
import { count, time } from "./words.js";

const LIFETIMES = [["1 hour", 3600], ["1 day", 86_400], ["7 days", 604_800]];

// As many as a listing gives at once.
const DELETED_AT_ONCE = 200;

const save = (ticket) => el("a", { href: `download?${new URLSearchParams(ticket)}`, download: "" }).click();

// `object` has a bucket and a key, and may have a version.
export const download = async (object) => save(await call("POST", "tickets", object));

export const downloadAll = async (selection) => save(await call("POST", "archives", {}, { json: selection }));

export async function deleteAll({ bucket, keys, folders }) {
  const what = [
    keys.length > 0 && count(keys.length, "object"),
    folders.length > 0 && `everything in ${count(folders.length, "folder")}`,
  ];
  if (!confirm(`Delete ${what.filter(Boolean).join(" and ")}?`)) return;
  let deleted = 0;
  async function remove(keys) {
    if (keys.length > 0) await call("POST", "deletions", {}, { json: { bucket, keys } });
    notify(`Deleting: ${count(deleted += keys.length, "object")} so far.`);
  }
  try {
    for (let at = 0; at < keys.length; at += DELETED_AT_ONCE) await remove(keys.slice(at, at + DELETED_AT_ONCE));
    for (const prefix of folders) {
      for (let page = { entries: [], more: true }; page.more;) {
        page = await call("GET", "objects", { bucket, prefix, after: page.entries.at(-1)?.key ?? "", flat: true });
        await remove(page.entries.map(({ key }) => key));
      }
    }
  } catch (error) {
    throw new Error(`Stopped after deleting ${count(deleted, "object")}: ${error.message}`);
  }
  notify(`Deleted ${count(deleted, "object")}.`);
}

async function share(bucket, key) {
  const result = el("div");
  const gateway = field("S3 address", {
    name: "gateway",
    required: "",
    placeholder: "https://s3.example:9000",
    value: sessionStorage.getItem("gateway") ?? await call("GET", "share") ?? "",
  });
  const lifetimes = LIFETIMES.map(([text, value]) => el("option", { value }, text));
  async function make(fields) {
    update(result);
    const { url, expires, signer } = await call("POST", "share", { bucket, key, ...fields });
    sessionStorage.setItem("gateway", gateway.control.defaultValue = fields.gateway);
    for (const option of lifetimes) option.defaultSelected = option.selected;
    const text = el("textarea", { readonly: "", rows: 5, "aria-label": "Link" }, url);
    const copy = () => navigator.clipboard.writeText(url).then(() => notify("Copied."));
    result.append(
      text,
      el(
        "p",
        {},
        `Anyone with it can download until ${time(expires)}, or until the key `,
        name(signer),
        " is revoked.",
      ),
      // Browsers have a clipboard only on HTTPS and loopback.
      el("p", {}, navigator.clipboard && button("Copy", copy)),
    );
    text.focus();
    text.select();
  }
  const lifetime = el("label", {}, "Good for", el("select", { name: "seconds" }, lifetimes));
  dialog(`Share ${plain(key)}`, form("Make link", make, gateway, lifetime), result);
}

export function actions(bucket, key, deleted) {
  const remove = () => confirm(`Delete ${plain(key)}?`) && call("DELETE", "objects", { bucket, key }).then(deleted);
  return [
    button("Download", () => download({ bucket, key }), `Download ${plain(key)}`),
    button("Share", () => share(bucket, key), `Share ${plain(key)}`),
    button("Delete", remove, `Delete ${plain(key)}`),
  ];
}
