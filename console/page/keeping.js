// How a bucket keeps its objects: encryption, expiry and object lock.

import { call } from "./api.js";
import { button, dialog, el, field, form, name, notify, plain, sentence } from "./dom.js";
import { count, time } from "./words.js";

const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60], ["second", 1]];

// No key's name has a space.
const NO_KEY = " ";

const choice = (label, name, options, chosen) =>
  el(
    "label",
    {},
    label,
    el(
      "select",
      { name, "aria-label": label },
      options.map(([text, value]) => el("option", { value, selected: value === chosen && "" }, text)),
    ),
  );

const amount = (label, name, value, placeholder) =>
  field(label, { name, value: value || "", placeholder, type: "number", min: 1, max: 4e9, class: "amount" });

// In the largest unit that holds them exactly.
const unitOf = (seconds) => UNITS.find(([, length]) => seconds % length === 0);

function inWords(seconds) {
  const [unit, length] = unitOf(seconds);
  return count(seconds / length, unit);
}

function encryption(settings, save) {
  const { encryption: now, keys, cluster_encrypts: everywhere } = settings;
  const options = [
    [everywhere ? "The cluster's default" : "None", NO_KEY],
    ["The cluster's key", ""],
    ...[...new Set([...keys, now?.key].filter(Boolean))].map((key) => [plain(key), key]),
  ];
  function change({ key }) {
    const stops = key === NO_KEY && now && !everywhere;
    if (stops && !confirm("New objects will not be encrypted. Go on?")) return;
    return save({ encryption: { key: key === NO_KEY ? null : key } });
  }
  return [
    el("h3", {}, "Encryption"),
    el(
      "p",
      {},
      now ? ["New objects are encrypted ", name(now.text), "."] : "New objects are not encrypted.",
      everywhere && " The whole cluster encrypts by default.",
    ),
    form("Set encryption", change, choice("Key", "key", options, now ? now.key ?? "" : NO_KEY)),
  ];
}

function expiry(bucket, settings, save) {
  function age(action, label, setting, question) {
    const seconds = settings[`${setting}_seconds`] ?? 0;
    const [, length] = unitOf(seconds);
    function change({ number, unit }) {
      const seconds = number * unit;
      return (seconds === 0 || confirm(question(inWords(seconds)))) && save({ [setting]: seconds });
    }
    const units = UNITS.map(([unit, length]) => [`${unit}s`, length]);
    return form(
      action,
      change,
      amount(label, "number", seconds / length, "never"),
      choice("Unit", "unit", units, length),
    );
  }
  const rules = settings.lifecycle.map(({ id, text }) => el("li", {}, el("strong", {}, name(id)), ": ", name(text)));
  const fate = settings.versioned ? "get a delete marker" : "be deleted for good";
  return [
    el("h3", {}, "Expiry"),
    rules.length > 0 ? el("ul", { "aria-label": "Lifecycle rules" }, rules) : el("p", {}, "Nothing expires."),
    settings.versioned &&
    el("p", {}, "An object that expires only gets a delete marker. Its space is freed when its old versions go."),
    age(
      "Set expiry",
      "Objects expire after",
      "expire_after",
      (age) => `Objects in ${bucket} that are older than ${age} will ${fate}, also those that exist now. Go on?`,
    ),
    (settings.versioned || settings.expire_old_after_seconds) && age(
      "Set for old versions",
      "Old versions go after",
      "expire_old_after",
      (age) => `Versions in ${bucket} that were replaced or deleted over ${age} ago will be deleted for good. Go on?`,
    ),
  ];
}

function lock(bucket, { lock: isOn, retention: now }, save) {
  const heading = el("h3", {}, "Object lock");
  if (!isOn) {
    const question = `Turn on object lock and versioning for ${bucket}? Neither can ever be turned off.`;
    return [
      heading,
      el("p", {}, "It is off. With it, versions can be kept from being deleted."),
      el("p", {}, button("Turn on object lock", () => confirm(question) && save({ lock: true }))),
    ];
  }
  function change({ number, unit, mode }) {
    const [compliance, period] = [mode === "compliance", count(+number, unit.slice(0, -1))];
    const question = +number === 0
      ? "New versions will not be locked. Go on?"
      : compliance
      ? `Nobody will be able to delete a new version for ${period}, not even you. Go on?`
      : `For ${period}, only a request that bypasses governance can delete a new version. Go on?`;
    return confirm(question) && save({ retain: { compliance, [unit]: +number } });
  }
  const same = (...words) => words.map((word) => [word, word]);
  return [
    heading,
    el("p", {}, now ? `It is on. New versions are locked for ${now.text}.` : "It is on, with no default retention."),
    form(
      "Set retention",
      change,
      amount("Retain for", "number", now?.days || now?.years, "none"),
      choice("Period", "unit", same("days", "years"), now?.years ? "years" : "days"),
      choice("Mode", "mode", same("governance", "compliance"), now?.mode),
    ),
  ];
}

async function edit(bucket) {
  const content = el("div");
  async function draw() {
    const settings = await call("GET", "keeping", { name: bucket });
    const parts = [encryption(settings, save), expiry(bucket, settings, save), lock(bucket, settings, save)];
    content.replaceChildren(...parts.map((part) => el("div", {}, part)));
  }
  async function save(json) {
    const remarks = await call("POST", "keeping", { name: bucket }, { json });
    await draw();
    notify(["Saved.", ...remarks.map((remark) => sentence(remark[0].toUpperCase() + remark.slice(1)))].join(" "));
  }
  await draw();
  dialog(`Settings of ${bucket}`, content);
}

export const settingsButton = (bucket) => button("Settings", () => edit(bucket), `Settings of ${bucket}`);

// A version's encryption, retention and legal hold, as pairs of a name and a value.
export const protection = ({ encryption, retention, legal_hold: held }) =>
  [
    encryption && ["encrypted", name(encryption.text)],
    retention && ["retained", `until ${time(Date.parse(retention.until))} in ${retention.mode} mode`],
    held && ["legal hold", "on"],
  ].filter(Boolean);
