// Access keys for S3.

import { call } from "./api.js";
import { acting, button, el, field, form, section, table, update } from "./dom.js";
import { time } from "./words.js";

export function keys() {
  const [view, secret] = [el("div"), el("div", { role: "status" })];
  const row = ([id, name, created, read, write, expires, expired, hasPolicy]) => {
    const revoke = () => confirm(`Revoke the key ${name}?`) && call("DELETE", "keys", { name: id }).then(refresh);
    return [
      name,
      el("code", {}, id),
      time(created),
      expired ? el("strong", { class: "failed" }, `expired ${time(expires)}`) : expires ? time(expires) : "never",
      ...[read, write].map((buckets) =>
        el("span", { class: "note" }, hasPolicy ? "by its policy" : buckets.join(", ") || "nothing")
      ),
      button("Revoke", revoke, `Revoke ${name}`),
    ];
  };
  const refresh = async () =>
    update(
      view,
      table(
        ["Name", "Id", "Made", "Expires", "Reads", "Writes", "Action"],
        (await call("GET", "keys")).map(row),
        "There are no keys yet.",
      ),
    );
  async function create({ days, ...fields }) {
    const key = await call("POST", "keys", { ...fields, ...days && { days: Number(days) } });
    const lines = `export AWS_ACCESS_KEY_ID=${key.id}\nexport AWS_SECRET_ACCESS_KEY=${key.secret}`;
    update(secret, el("p", {}, "Copy the secret now. It is not shown again."), el("pre", {}, lines));
    await refresh();
  }
  acting(refresh)();
  const rights = (label, name) => field(label, { name, placeholder: "photos, logs or *" });
  const fields = [
    field("Name", { name: "name", required: "" }),
    rights("Buckets to read", "read"),
    rights("Buckets to write", "write"),
    field("Days until it expires", { name: "days", type: "number", min: 1, max: 36500, placeholder: "never" }),
  ];
  return [
    el("h1", {}, "Access keys"),
    section("All keys", view),
    section("A new key", form("Make key", create, ...fields), secret),
  ];
}
