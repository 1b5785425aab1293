// Who may use a bucket without a key, and which pages of other origins may.

import { call } from "./api.js";
import { button, dialog, el, form, notify } from "./dom.js";
import { count } from "./words.js";

// It takes an entry of the status, or a bucket's rules.
export function publicity({ public: isPublic, public_objects: objects } = {}) {
  if (!isPublic && !objects) return "private";
  return el("span", { class: "degraded" }, isPublic ? "public" : count(objects, "public object"));
}

const CORS_EXAMPLE = '[{"AllowedOrigins": ["https://app.example.org"], "AllowedMethods": ["GET", "PUT"]}]';

async function edit(bucket, changed) {
  const rules = await call("GET", "access", { name: bucket });
  async function save(json) {
    const remarks = await call("POST", "access", { name: bucket }, { json });
    box.close();
    notify(`Saved${remarks.map((remark) => `; ${remark}`).join("")}.`);
    await changed();
  }
  // One line each would be unreadable, but indenting must not take a policy past its limit.
  const show = (value) => [2, 0].map((indent) => JSON.stringify(value, null, indent)).find((it) => it.length < 2e4);
  const shown = {
    policy: rules.policy ? show(rules.policy) ?? JSON.stringify(rules.policy) : "",
    cors: rules.cors.length > 0 ? JSON.stringify(rules.cors, null, 2) : "",
  };
  const editor = (label, name, placeholder) =>
    el(
      "label",
      { class: "wide" },
      label,
      el("textarea", { name, placeholder, rows: 8, spellcheck: "false" }, shown[name]),
    );
  const edited = (fields) => Object.fromEntries(Object.entries(fields).filter(([name, text]) => text !== shown[name]));
  const isOpen = rules.public || rules.public_objects > 0;
  const box = dialog(
    `Access to ${bucket}`,
    el("p", {}, "Now: ", publicity(rules), ". Anyone can get a public bucket's objects, without a key."),
    rules.blocks.length > 0 && el("p", {}, `Blocks: ${rules.blocks.join(", ")}.`),
    el(
      "p",
      { class: "row" },
      !rules.public_reads &&
        button("Make public", () => confirm(`Let anyone get the objects of ${bucket}?`) && save({ public: true })),
      (isOpen || rules.public_reads) && button("Make private", () => save({ public: false })),
      rules.blocks.length > 0 &&
        button("Remove blocks", () => confirm("What they block will be public. Go on?") && save({ unblock: true })),
    ),
    form(
      "Save",
      (fields) => save(edited(fields)),
      editor("Policy", "policy", "None"),
      editor("CORS rules", "cors", CORS_EXAMPLE),
    ),
  );
}

export const accessButton = (bucket, changed) => button("Access", () => edit(bucket, changed), `Access to ${bucket}`);
