// The versions of one key.

import { download } from "./actions.js";
import { call } from "./api.js";
import { button, el, plain, section, table } from "./dom.js";
import { protection } from "./keeping.js";
import { live } from "./live.js";
import { size, time } from "./words.js";

export function versions(bucket, key, signal) {
  let pages = 1;
  async function load() {
    let [all, more] = [[], true];
    for (let page = 0; page < pages && more; page++) {
      const after = all.length > 0 && { version: all.at(-1).version };
      const answer = await call("GET", "versions", { bucket, key, ...after }, { signal });
      [all, more] = [[...all, ...answer.entries], answer.more];
    }
    return { all, more };
  }
  function row({ version, size: bytes, modified, deleted, latest, ...rest }) {
    const question = deleted
      ? `Remove this delete marker of ${plain(key)}?${latest ? " The version before it becomes current." : ""}`
      : `Delete the version of ${plain(key)} from ${time(modified)} for good?`;
    const remove = () => confirm(question) && call("DELETE", "objects", { bucket, key, version }).then(view.refresh);
    return [
      [el("code", {}, version), latest && el("strong", {}, " latest")],
      deleted ? "delete marker" : size(bytes),
      time(modified),
      protection(rest).map(([what, how]) => el("div", { class: "note" }, `${what} `, how)),
      [
        !deleted && button("Download", () => download({ bucket, key, version }), `Download version ${version}`),
        button("Delete", remove, `Delete version ${version}`),
      ],
    ];
  }
  // A key that was only ever written without versioning has nothing to list.
  const draw = ({ all, more }) => [
    all.some(({ version, deleted }) => version !== "null" || deleted) && section(
      "Versions",
      table(["Version", "Size", "Modified", "Protection", "Actions"], all.map(row)),
      more && button("Show more", () => view.refresh(pages++)),
    ),
  ];
  const view = live(signal, 3000, load, draw);
  return view.element;
}
