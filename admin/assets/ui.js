// What every page is built from. Text only ever goes into text nodes, never into markup.

const base = new URL("../api/", import.meta.url);

const ANSWER_MS = 15000;

/** What the server said about itself, and how far its clock is ahead of ours. */
export const server = { read_only: true, has_transport: false, clockAhead: 0 };

async function call(path, options) {
  const response = await fetch(new URL(path, base), options);
  const text = await response.text();
  if (response.ok) return JSON.parse(text);
  const isJson = response.headers.get("content-type") === "application/json";
  throw new Error(isJson ? JSON.parse(text).error : text || response.statusText);
}

export function query(fields) {
  return new URLSearchParams(Object.entries(fields).filter(([, value]) => value !== null && value !== undefined && value !== ""));
}

export function address(path, fields) {
  return new URL(`${path}?${query(fields)}`, base);
}

export function get(path, fields = {}) {
  const explain = (error) => Promise.reject(error.name === "TimeoutError" ? new Error("the server does not answer") : error);
  return call(address(path, fields), { signal: AbortSignal.timeout(ANSWER_MS) }).catch(explain);
}

export function post(path, body, signal) {
  return call(path, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body), signal });
}

export async function status() {
  const { now, ...rest } = await get("status");
  server.clockAhead = Date.parse(now) - Date.now();
  return rest;
}

/** Writes out the characters that would turn the text around them backwards, or show as nothing. */
export function visible(text) {
  const written = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(/[^\P{Cc}\n\r\t]|[\p{Bidi_Control}\u2028\u2029]/gu, written);
}

export function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value !== null && value !== undefined) element.setAttribute(name, value === true ? "" : value);
  }
  const present = children.flat(Infinity).filter((child) => child || child === 0);
  element.append(...present.map((child) => (typeof child === "string" ? visible(child) : child)));
  return element;
}

export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function link(page, fields, ...children) {
  return h("a", { href: `#${page}?${query(fields)}` }, children);
}

export function number(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function duration(seconds) {
  const whole = Math.floor(seconds);
  if (whole < 60) return `${whole} s`;
  const both = (large, largeUnit, small, smallUnit) => `${Math.floor(large)} ${largeUnit}${small >= 1 ? ` ${Math.floor(small)} ${smallUnit}` : ""}`;
  if (whole < 3600) return both(whole / 60, "min", whole % 60, "s");
  if (whole < 86400) return both(whole / 3600, "h", (whole / 60) % 60, "min");
  return both(whole / 86400, "d", (whole / 3600) % 24, "h");
}

function relative(instant) {
  const ahead = (Date.parse(instant) - Date.now() - server.clockAhead) / 1000;
  if (Math.abs(ahead) < 1) return "now";
  return ahead > 0 ? `in ${duration(ahead)}` : `${duration(-ahead)} ago`;
}

/** An age or a countdown, which keeps itself up to date. */
export function time(instant) {
  return instant && h("time", { datetime: instant, title: instant }, relative(instant));
}

export function tickTimes() {
  for (const element of document.querySelectorAll("time")) element.firstChild.data = relative(element.dateTime);
}

/** The date and the time, in the browser's zone. */
export function absolute(instant) {
  return h("span", { class: "instant", title: instant }, new Date(instant).toLocaleString("sv"));
}

/** Both, for a cell. */
export function stamp(instant) {
  return instant && [absolute(instant), h("small", {}, time(instant))];
}

export function percent(share) {
  return `${Math.ceil(share * 100)}%`;
}

/** Links to the same page with another value for `name`. */
export function choices(page, name, labels, chosen) {
  const each = Object.entries(labels).map(([value, label]) => (value === chosen ? h("b", {}, label) : link(page, { [name]: value }, label)));
  return each.flatMap((choice, index) => [index > 0 && "·", choice]);
}

export function badge(text, tone = "quiet") {
  return h("span", { class: `badge ${tone}` }, text);
}

export function empty(title, hint) {
  return h("p", { class: "card empty" }, h("strong", {}, title), hint);
}

export function notice(...children) {
  return h("p", { class: "card notice" }, children);
}

export function heading(level, title, ...controls) {
  return h("div", { class: "heading" }, h(level, {}, title), h("div", { class: "actions" }, controls));
}

export function section(title, ...children) {
  return h("section", {}, typeof title === "string" ? h("h2", {}, title) : title, children);
}

export function field(label, control) {
  return h("label", {}, label, control);
}

/** `columns` maps each title to a function from a row to its cell. Columns with nothing in them are left out. */
export function table(rows, columns, identify) {
  const titles = Object.keys(columns);
  const cells = rows.map((row) => titles.map((title) => h("div", { class: title === "Actions" && "actions" }, columns[title](row))));
  const used = titles.map((_, index) => index).filter((index) => cells.some((row) => row[index].hasChildNodes()));
  const head = used.map((index) => h("th", { scope: "col" }, h("span", { class: ["Actions", "Select"].includes(titles[index]) && "unseen" }, titles[index])));
  const body = cells.map((row, at) => h("tr", { "data-row": identify(rows[at]) }, used.map((index) => h("td", { "data-label": titles[index] }, row[index]))));
  return h("table", { class: "card" }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body));
}

let toastTimer;

function toast(text) {
  const element = document.getElementById("toast");
  element.replaceChildren(visible(text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 10000);
}

/** A button that acts, and shows what `act` returns or throws. A read-only dashboard has none. */
export function action(label, act, style) {
  let isBusy = false;
  const onclick = async () => {
    // A double click must not act twice.
    if (isBusy) return;
    isBusy = true;
    try {
      const said = await act();
      if (!said) return;
      toast(said);
    } catch (error) {
      toast(error.message);
    } finally {
      isBusy = false;
    }
    dispatchEvent(new Event("acted"));
  };
  return !server.read_only && h("button", { type: "button", class: style, onclick }, label);
}

/** Resolves to whether the operator agreed. If `attempt` throws, the dialog stays open and says why. */
export function ask(title, content, verb, attempt) {
  const problem = h("p", { class: "bad", role: "alert", hidden: true });
  const onsubmit = async (event) => {
    if (!attempt) return;
    event.preventDefault();
    try {
      await attempt();
      dialog.close("yes");
    } catch (error) {
      problem.hidden = false;
      problem.textContent = visible(error.message);
    }
  };
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const buttons = h("div", { class: "actions" }, cancel, h("button", { class: "primary", value: "yes" }, verb));
  const where = server.database && h("small", {}, "Database: ", server.database);
  const dialog = h("dialog", { class: "card", "aria-label": title }, h("form", { method: "dialog", onsubmit }, h("h2", {}, title), content, where, problem, buttons));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}
