// Calls to the console's server, with this tab's session.

// Longer than the server keeps trying to reach a leader.
const DEADLINE_MS = 60_000;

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
  return Object.assign(new Error(body?.error ?? "The console's server does not answer."), { status });
}

async function send(method, path, query, { pass = session.get(), signal, json } = {}) {
  const headers = { authorization: `Bearer ${pass}` };
  const response = await fetch(url(path, query), { method, headers, signal, body: JSON.stringify(json) }).catch(
    (error) => {
      throw error.name === "AbortError" ? error : failure();
    },
  );
  if (!response.ok) throw failure(response.status, await response.json().catch(() => null));
  return response;
}

export async function call(method, path, query = {}, options = {}) {
  const signal = AbortSignal.any([AbortSignal.timeout(DEADLINE_MS), options.signal].filter(Boolean));
  return (await send(method, path, query, { ...options, signal })).json();
}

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

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Hands over the cluster's events as they come, several at a time.
export async function watch(signal, take) {
  const follow = async () => {
    const reader = (await send("GET", "events", {}, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", piece; !(piece = await reader.read()).done;) {
      const lines = (rest + piece.value).split("\n");
      rest = lines.pop();
      take(lines.map((line) => JSON.parse(line)));
    }
  };
  // The stream ends with each change of leader, which is no news.
  for (; !signal.aborted; await pause(500)) await follow().catch(() => {});
}
