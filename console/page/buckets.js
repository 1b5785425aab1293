// Buckets, their sizes and their quotas.

import { accessButton, publicity } from "./access.js";
import { call } from "./api.js";
import { button, dialog, el, field, form, link, name, prose, section, sentence, table } from "./dom.js";
import { settingsButton } from "./keeping.js";
import { live } from "./live.js";
import { count, size } from "./words.js";

const REFRESH_MS = 3000;

function editQuota({ name: bucket, quota }, changed) {
  async function save({ quota }) {
    await call("POST", "quota", { bucket, quota });
    box.close();
    await changed();
  }
  // Shown exactly, so that saving it as it is changes nothing.
  const power = [4, 3, 2, 1, 0].find((power) => quota >= 1024 ** power && quota % 1024 ** power === 0) ?? 0;
  const value = quota === null ? "" : `${quota / 1024 ** power} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
  const box = dialog(
    `The quota of ${bucket}`,
    el("p", {}, "Old versions and unfinished uploads count too. Leave it empty for no quota."),
    form("Save", save, field("Size", { name: "quota", value, placeholder: "500 GiB" })),
  );
}

function quota({ name, bytes, quota }) {
  if (quota === null) return "none";
  const share = quota > 0 ? Math.floor(100 * bytes / quota) : 100;
  const meter = el("meter", { value: share, max: 100, high: 89, "aria-label": `Quota of ${name} used` });
  return [el("span", { class: share >= 90 && "degraded" }, `${share}% of ${size(quota)} `), meter];
}

const quotaButton = (usage, changed) =>
  button("Set quota", () => editQuota(usage, changed), `Set the quota of ${usage.name}`);

// Why a bucket has no figures, or figures that are too low.
function caveat({ usage, uncounted }) {
  const text = uncounted ?? (usage?.counting && "Sizes are still being counted, and are too low.");
  return text && el("p", { class: "degraded" }, prose(sentence(text)));
}

// One bucket's size and quota.
export function about(bucket, signal) {
  function figures({ usage, open }) {
    const parts = [
      usage.old_versions > 0 && `${size(usage.old_version_bytes)} in ${count(usage.old_versions, "old version")}`,
      usage.uploads > 0 && `${size(usage.upload_bytes)} in ${count(usage.uploads, "unfinished upload")}`,
    ].filter(Boolean).join(" and ");
    const held = `${count(usage.objects, "object")}, ${size(usage.bytes)}${parts && `, with ${parts}`}.`;
    return el(
      "p",
      { class: "row" },
      el("span", {}, `${held} ${size(usage.stored_bytes)} on disk.`),
      el("span", { class: "quota" }, "Quota: ", quota(usage)),
      quotaButton(usage, view.refresh),
      el("span", {}, "Access: ", publicity(open ?? {})),
      accessButton(bucket, view.refresh),
      settingsButton(bucket),
    );
  }
  const draw = (found) => [section("The whole bucket", found.usage && figures(found), caveat(found))];
  const view = live(signal, REFRESH_MS, () => call("GET", "bucket", { name: bucket }, { signal }), draw);
  return view;
}

export function buckets(_, signal) {
  const row = ({ name: bucket, code, created, usage, open }) => {
    const remove = () =>
      confirm(`Remove the bucket ${bucket}?`) && call("DELETE", "buckets", { name: bucket }).then(view.refresh);
    const figures = usage
      ? [usage.objects.toLocaleString(), size(usage.bytes), size(usage.stored_bytes), quota(usage)]
      : ["", "", "", ""];
    return [
      link({ page: "folder", bucket, prefix: "" }, name(bucket)),
      publicity(open ?? {}),
      ...figures,
      code,
      new Date(created).toLocaleDateString(),
      [
        usage && quotaButton(usage, view.refresh),
        accessButton(bucket, view.refresh),
        settingsButton(bucket),
        button("Remove", remove, `Remove ${bucket}`),
      ],
    ];
  };
  const headings = ["Bucket", "Access", "Objects", "Size", "On disk", "Quota", "Code", "Made", "Actions"];
  const draw = (all) => [
    section("All buckets", table(headings, all.map(row), "There are no buckets yet."), all.map(caveat).find(Boolean)),
  ];
  const view = live(signal, REFRESH_MS, () => call("GET", "buckets", {}, { signal }), draw);
  const create = form(
    "Make bucket",
    (fields) => call("POST", "buckets", fields).then(view.refresh),
    field("Name", { name: "name", required: "", autocapitalize: "off" }),
  );
  return [el("h1", {}, "Buckets"), view.element, section("A new bucket", create)];
}
