// Building elements. A string only ever becomes a text node or an attribute's value.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter((child) => child || child === 0));
  return node;
}

export const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes a node's children like these, keeping the nodes that are there. So the focus, a selection
// and a click that has begun all outlast a refresh.
export function update(parent, ...children) {
  const wanted = [...el("div", {}, ...children).childNodes];
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) {
      if (old.data !== node.data) old.data = node.data;
    } else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      old.onclick = node.onclick;
      if (node.type === "checkbox") old.checked = node.checked;
      update(old, ...node.childNodes);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Users' text, with whatever is invisible or would reorder a line spelt out.
export const plain = (text) =>
  text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (found) => `\\u{${found.codePointAt(0).toString(16)}}`);

export const name = (text) => el("bdi", {}, plain(text));

// The cluster's sentences, which put commands in backticks. A quoted name is left as it is.
export const prose = (text) =>
  text.split(/("(?:[^"\\]|\\.)*"|`[^`]+`)/).map((piece, index) =>
    index % 2 === 1 && piece.startsWith("`") ? el("code", {}, piece.slice(1, -1)) : piece
  );

// The library's errors have no capital and no full stop.
export const sentence = (text) =>
  plain(text).replace(/^(an?|cannot|no|the|this|too) /, (word) => word[0].toUpperCase() + word.slice(1)).replace(
    /[^.?]$/,
    "$&.",
  );

// An open dialog covers the page's notice, and so has its own.
export function notify(text, kind = "") {
  const notice = document.querySelector("dialog[open] .notice") ?? document.querySelector("#notice");
  notice.className = `notice ${kind}`;
  update(notice, kind === "failed" ? prose(sentence(text)) : plain(text));
}

// A handler whose failure is shown.
export const acting = (work) => async (event) => {
  event?.preventDefault();
  try {
    notify("");
    await work(event);
  } catch (error) {
    if (error.name !== "AbortError") notify(error.message, "failed");
  }
};

export const button = (text, work, label = false) => el("button", { onclick: acting(work), "aria-label": label }, text);

export const link = (place, ...text) => el("a", { href: `#${new URLSearchParams(place)}` }, ...text);

export const field = (label, attributes) => el("label", {}, label, el("input", attributes));

export function form(action, work, ...fields) {
  const onsubmit = acting(async ({ target }) => {
    await work(Object.fromEntries(new FormData(target)));
    target.reset();
  });
  return el("form", { onsubmit }, fields, el("button", {}, action));
}

export const section = (title, ...content) => el("section", { "aria-label": title }, el("h2", {}, title), ...content);

export function dialog(title, ...content) {
  const box = el(
    "dialog",
    { "aria-label": title, onclose: () => box.remove() },
    el("h2", {}, title),
    el("p", { class: "notice", role: "alert" }),
    ...content,
    el("p", {}, el("button", { onclick: () => box.close() }, "Close")),
  );
  document.querySelector("main").append(box);
  box.showModal();
  return box;
}

// On a narrow screen each row is a block, in which a cell carries its own heading.
export function table(headings, rows, empty) {
  if (rows.length === 0) return el("p", { class: "faint" }, empty);
  const cell = (content, index) => el("td", { "data-heading": headings[index] }, content);
  const head = el("thead", {}, el("tr", {}, headings.map((heading) => el("th", {}, heading))));
  const body = el("tbody", {}, rows.map((cells) => el("tr", {}, cells.map(cell))));
  return el("div", { class: "scroll" }, el("table", {}, head, body));
}
