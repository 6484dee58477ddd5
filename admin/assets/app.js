// Picks the page from the address, and keeps it up to date.

import { dead } from "./dead.js";
import { log } from "./log.js";
import { message } from "./message.js";
import { messages } from "./messages.js";
import { overview } from "./overview.js";
import { saga, sagas } from "./sagas.js";
import { schedules } from "./schedules.js";
import { search } from "./search.js";
import { subscriptions } from "./subscriptions.js";
import { tenants } from "./tenants.js";
import { timeline } from "./timeline.js";
import { fill, get, h, query, server, status, tickTimes, visible } from "./ui.js";

const REFRESH_MS = 600;
/** How long the page stays still after someone last pointed at it or scrolled. */
const READING_MS = 20000;
const PAGES = new Map(Object.entries({ overview, subscriptions, tenants, messages, message, sagas, saga, schedules, dead, search, timeline, log }));
const main = document.querySelector("main");
const problem = document.getElementById("problem");

let current;
let lastReadAt = 0;

/** Why the page must not change now, if so. */
function reasonToHold() {
  const selection = getSelection();
  if (document.getElementById("hold").checked) return "Held";
  if (document.querySelector("dialog[open]")) return "Held while you decide";
  if (main.querySelector(".live input:checked") || (!selection.isCollapsed && main.contains(selection.anchorNode))) return "Held while you select";
  return Date.now() - lastReadAt < READING_MS && "Held while you read";
}

function showHold() {
  const reason = reasonToHold();
  const text = reason && current?.shownAt ? `${reason}, as of ${current.shownAt.toLocaleTimeString("en-GB")}` : "";
  const held = document.getElementById("held");
  if (held.textContent !== text) held.textContent = text;
  if (!reason) tickTimes();
}

function showProblem(error) {
  problem.hidden = !error;
  problem.textContent = error ? `This page is not up to date: ${visible(error.message)}` : "";
}

/** Makes `old` look like `fresh`, keeping the nodes that are the same so that focus and selection survive. */
function patch(old, fresh) {
  const identity = (node) => (node.nodeName === "BUTTON" || node.nodeName === "A" ? node.outerHTML : (node.dataset?.row ?? node.nodeName));
  const wanted = [...fresh.childNodes];
  const identities = new Set(wanted.map(identity));
  for (const gone of [...old.childNodes].filter((node) => !identities.has(identity(node)))) gone.remove();
  wanted.forEach((node, index) => {
    const kept = old.childNodes[index];
    if (!kept || identity(kept) !== identity(node)) {
      old.insertBefore(node, kept ?? null);
    } else if (node.nodeType === Node.TEXT_NODE) {
      if (kept.data !== node.data) kept.data = node.data;
    } else {
      for (const name of kept.getAttributeNames()) if (!node.hasAttribute(name)) kept.removeAttribute(name);
      for (const { name, value } of node.attributes) if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
      patch(kept, node);
    }
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

async function refresh(shown, isWanted = false) {
  const turn = ++shown.turn;
  clearTimeout(shown.timer);
  try {
    if (!document.hidden) {
      const content = await shown.page.live();
      if (shown !== current || turn !== shown.turn) return;
      if (isWanted || !shown.shownAt || !reasonToHold()) {
        patch(shown.live, fill(h("div"), {}, [content]));
        shown.shownAt = new Date();
      }
      showProblem(null);
    }
  } catch (error) {
    if (shown === current) showProblem(error);
  }
  if (shown === current && turn === shown.turn) shown.timer = setTimeout(() => refresh(shown), shown.page.refreshMs ?? REFRESH_MS);
}

function navigate() {
  const [wanted, fields] = location.hash.slice(1).split("?");
  const name = PAGES.has(wanted) ? wanted : "overview";
  const page = PAGES.get(name)(Object.fromEntries(new URLSearchParams(fields)));
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash.startsWith(`#${name}`) ? "page" : null;
  }
  document.title = `${page.title} · ${server.database ?? "ferrybox"}`;
  lastReadAt = 0;
  const isFirst = !current;
  current = { page, live: h("div", { class: "live" }), turn: 0 };
  main.replaceChildren();
  fill(main, {}, [page.fixed, current.live, page.below]);
  if (!isFirst) main.focus({ preventScroll: true });
  refresh(current);
}

async function start() {
  try {
    Object.assign(server, await get("dashboard"));
    await status();
  } catch (error) {
    showProblem(error);
    setTimeout(start, 2000);
    return;
  }
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  document.getElementById("database").textContent = visible(server.database ?? server.namespace);
  document.getElementById("mode").textContent = `· times in ${zone}${server.read_only ? " · Read-only" : ""}`;
  document.getElementById("search").addEventListener("submit", (event) => {
    event.preventDefault();
    location.hash = `search?${query({ text: event.target.elements.text.value.trim() })}`;
  });
  for (const name of ["pointermove", "wheel", "touchmove"]) {
    addEventListener(name, ({ target }) => (lastReadAt = target.closest?.(".live :is(table, pre, dl, .tree)") ? Date.now() : 0), { passive: true });
  }
  setInterval(showHold, 250);
  addEventListener("hashchange", navigate);
  addEventListener("acted", () => {
    lastReadAt = 0;
    refresh(current, true);
  });
  navigate();
}

start();
