// Picks the page from the address, and keeps it up to date.

import { dead } from "./dead.js";
import { message, messages } from "./messages.js";
import { overview } from "./overview.js";
import { schedules } from "./schedules.js";
import { subscriptions } from "./subscriptions.js";
import { fill, get, h, server, status } from "./ui.js";

const REFRESH_MS = 600;
const PAGES = new Map(Object.entries({ overview, subscriptions, messages, message, schedules, dead }));
const main = document.querySelector("main");
const problem = document.getElementById("problem");

let current;

function showProblem(error) {
  problem.hidden = !error;
  problem.textContent = error ? `This page is not up to date: ${error.message}` : "";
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

async function refresh(shown) {
  const turn = ++shown.turn;
  clearTimeout(shown.timer);
  try {
    if (!document.hidden) {
      const content = await shown.page.live();
      if (shown !== current || turn !== shown.turn) return;
      patch(shown.live, fill(h("div"), {}, [content]));
      showProblem(null);
    }
  } catch (error) {
    if (shown === current) showProblem(error);
  }
  if (shown === current && turn === shown.turn) shown.timer = setTimeout(() => refresh(shown), REFRESH_MS);
}

function navigate() {
  const [wanted, search] = location.hash.slice(1).split("?");
  const name = PAGES.has(wanted) ? wanted : "overview";
  const page = PAGES.get(name)(Object.fromEntries(new URLSearchParams(search)));
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash.startsWith(`#${name}`) ? "page" : null;
  }
  document.title = `${page.title} · ferrybox`;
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
  document.getElementById("mode").textContent = server.read_only ? "Read-only" : "";
  addEventListener("hashchange", navigate);
  addEventListener("acted", () => refresh(current));
  navigate();
}

start();
