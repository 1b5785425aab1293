// Signing in, and showing the page that the address names.

import { call, session } from "./api.js";
import { buckets } from "./buckets.js";
import { acting, el, field, form, notify, section } from "./dom.js";
import { folder } from "./folder.js";
import { keys } from "./keys.js";
import { overview } from "./overview.js";
import { object } from "./stripe.js";

const PAGES = new Map(Object.entries({ overview, buckets, folder, object, keys }));

const [main, nav, signOut] = ["main", "nav", "#sign-out"].map((selector) => document.querySelector(selector));
let leaving = new AbortController();

function signIn() {
  const enter = async ({ token }) => {
    const pass = token.trim().replace(/[^!-~]/g, "?");
    session.set((await call("POST", "sign-in", {}, { pass })).session);
  };
  const token = field("Cluster token", {
    name: "token",
    type: "password",
    required: "",
    autocomplete: "current-password",
  });
  const hint = el(
    "p",
    { class: "faint" },
    "For a local cluster, it is BINOM_TOKEN in the env file that binom dev names.",
  );
  return [el("h1", {}, "Sign in"), section("This cluster", form("Sign in", enter, token), hint)];
}

function show() {
  leaving.abort();
  leaving = new AbortController();
  document.querySelector("dialog")?.close();
  notify("");
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const page = PAGES.has(place.page) ? place.page : "overview";
  const tab = ["folder", "object"].includes(page) ? "buckets" : page;
  for (const anchor of nav.children) anchor.ariaCurrent = anchor.hash === `#page=${tab}` ? "page" : null;
  nav.hidden = signOut.hidden = !session.get();
  main.replaceChildren(...(session.get() ? PAGES.get(page)(place, leaving.signal) : signIn()));
  (session.get() ? main : main.querySelector("input")).focus({ preventScroll: true });
}

signOut.onclick = acting(() => call("DELETE", "session").finally(() => session.set(null)));
addEventListener("hashchange", show);
show();
