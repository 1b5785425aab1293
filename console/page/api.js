// Calls to the console's server, with this tab's session.

import { notify } from "./dom.js";

export const session = {
  get: () => sessionStorage.getItem("session"),
  set(pass) {
    if (pass) sessionStorage.setItem("session", pass);
    else sessionStorage.removeItem("session");
    dispatchEvent(new HashChangeEvent("hashchange"));
  },
};

const url = (path, query) => `api/${path}?${new URLSearchParams(query)}`;

function failure(status, body) {
  if (status === 401) session.set(null);
  return new Error(body?.error ?? "The console's server does not answer.");
}

async function send(method, path, query, { pass = session.get(), signal } = {}) {
  const headers = { authorization: `Bearer ${pass}` };
  const response = await fetch(url(path, query), { method, headers, signal }).catch((error) => {
    throw signal?.aborted ? error : failure();
  });
  if (!response.ok) throw failure(response.status, await response.json().catch(() => null));
  return response;
}

export const call = async (method, path, query = {}, options) => (await send(method, path, query, options)).json();

// Only this older interface reports an upload's progress.
export const upload = (query, file, onprogress) =>
  new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", url("objects", query));
    request.setRequestHeader("authorization", `Bearer ${session.get()}`);
    request.responseType = "json";
    request.upload.onprogress = onprogress;
    request.onloadend = () => request.status === 200 ? resolve() : reject(failure(request.status, request.response));
    request.send(file);
  });

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Does something again and again until the page is left. A failure shows for as long as it lasts.
export async function repeat(signal, milliseconds, work) {
  for (let failed = false; !signal.aborted; await pause(milliseconds)) {
    try {
      await work();
      if (failed) notify("");
      failed = false;
    } catch (error) {
      failed = !signal.aborted;
      if (failed) notify(error.message, "failed");
    }
  }
}

// Hands over the cluster's events as they come, several at a time.
export function watch(signal, take) {
  const follow = async () => {
    const reader = (await send("GET", "events", {}, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", piece; !(piece = await reader.read()).done;) {
      const lines = (rest + piece.value).split("\n");
      rest = lines.pop();
      take(lines.map((line) => JSON.parse(line)));
    }
  };
  // The stream ends with each change of leader, which is no news.
  repeat(signal, 500, () => follow().catch(() => {}));
}
