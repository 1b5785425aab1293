// Uploading files, or a folder with all that is in it.

import { call, upload } from "./api.js";
import { el, field, form, notify, plain } from "./dom.js";
import { count } from "./words.js";

// A browser opens six connections to a server, and the page needs some for itself.
const AT_ONCE = 3;

const holdBack = (event) => event.preventDefault();

// Stores files under a prefix, and stops at the first that fails. It asks once about those that exist.
async function store(bucket, prefix, files, onprogress) {
  const total = files.reduce((sum, file) => sum + file.size + 1, 0);
  let [next, sent, stored, kept, replace, failure] = [0, 0, 0, 0, undefined, null];
  async function one(key, file) {
    let before = 0;
    const reach = (loaded) => {
      onprogress((sent += loaded - before) / total);
      before = loaded;
    };
    const { exists, refusal } = await call("GET", "room", { bucket, key, size: file.size });
    const others = files.length > 1 ? ", and any others that exist? Cancel uploads only the new ones." : "?";
    if (exists && !(replace ??= confirm(`Replace ${plain(key)}${others}`))) kept++;
    else if (refusal) throw new Error(refusal);
    else await upload({ bucket, key }, file, ({ loaded }) => reach(loaded)).then(() => stored++);
    reach(file.size + 1);
  }
  async function work() {
    while (next < files.length && !failure) {
      const file = files[next++];
      const key = prefix + (file.webkitRelativePath || file.name);
      await one(key, file).catch((error) => failure ??= `${JSON.stringify(key)} failed: ${error.message}`);
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  if (failure) throw new Error(`Stored ${stored} of ${count(files.length, "file")}. ${failure}`);
  notify(`Stored ${count(stored, "file")}${kept > 0 ? `, and left ${kept} that existed` : ""}.`);
}

export function uploader(bucket, prefix, finished) {
  const progress = el("progress", { hidden: "", "aria-label": "Upload" });
  const pickers = [
    field("Files", { type: "file", multiple: "" }),
    field("Folder", { type: "file", webkitdirectory: "" }),
  ];
  async function send() {
    const files = pickers.flatMap(({ control }) => [...control.files]);
    if (files.length === 0) throw new Error("Choose files, or a folder that has some.");
    [progress.hidden, progress.value, controls.inert] = [false, 0, true];
    addEventListener("beforeunload", holdBack);
    try {
      await store(bucket, prefix, files, (share) => progress.value = share);
    } finally {
      [progress.hidden, controls.inert] = [true, false];
      removeEventListener("beforeunload", holdBack);
      await finished();
    }
  }
  const controls = form("Upload", send, ...pickers);
  return [controls, progress];
}
