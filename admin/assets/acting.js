// The buttons that act on messages. Each acts on just what its dialog has counted.

import { STATES } from "./entries.js";
import { action, address, ask, counted, field, get, h, number, post, visible } from "./ui.js";

const ACTIONS = {
  replay: { label: "Replay", done: "Replayed", effect: "They get fresh attempts, after whatever their keys have had since." },
  "retry-now": { label: "Retry now", done: "Made due:", effect: "Their wait ends now." },
  "mark-handled": { label: "Mark handled", done: "Marked as handled:", effect: "No handler will run. This cannot be undone.", final: true },
  discard: { label: "Discard", done: "Discarded", effect: "This deletes, and cannot be undone.", final: true },
};

const FOR_SCHEDULED = { "retry-now": "Send now", discard: "Cancel message" };
/** A paced replay is sent in requests of this length, which no proxy ends. */
const STEP_SECONDS = 20;

function describe({ state, rows, id, ...fields }) {
  const set = Object.entries(fields).filter(([, value]) => value);
  if (set.length === 0) return !id && h("p", {}, h("b", {}, rows ? "Those that you selected." : `No filter: every ${state} message.`));
  return h("dl", {}, set.map(([name, value]) => [h("dt", {}, name), h("dd", {}, h("code", {}, String(value)))]));
}

function leftOut(count) {
  return count ? ` Left out: ${counted(count, "request")} whose caller was told that it failed; open one to replay it.` : "";
}

/** Its line stays on every page until it ends. */
async function replayAtRate(filter, total, rate) {
  const stop = new AbortController();
  const started = Date.now();
  const bar = h("progress", { max: total, value: 0 });
  const line = h("p", { class: "card notice actions" }, `Replaying ${number(total)}, at ${rate} a second. Keep this tab open.`, bar, h("button", { onclick: () => stop.abort() }, "Stop"));
  document.getElementById("running").append(line);
  let done = 0;
  const ticking = setInterval(() => (bar.value = Math.min(done + rate * STEP_SECONDS, ((Date.now() - started) * rate) / 1000)), 500);
  try {
    while (done < total) {
      await new Promise((resolve) => {
        setTimeout(resolve, started + (1000 * done) / rate - Date.now());
        stop.signal.addEventListener("abort", resolve);
      });
      const limit = Math.min(total - done, Math.ceil(rate * STEP_SECONDS));
      const { count } = await post("messages", { action: "replay", filter, limit, rate }, stop.signal);
      done += count;
      if (count < limit) break;
    }
  } catch (error) {
    throw new Error(`${stop.signal.aborted ? "Stopped" : error.message}. The log says how many were replayed.`);
  } finally {
    clearInterval(ticking);
    line.remove();
  }
  return { count: done };
}

async function act(name, label, filter) {
  const { done, effect, final } = ACTIONS[name];
  const said = ({ count }) => `${done} ${counted(count, "message")}.`;
  if (filter.id && !final) return said(await post("messages", { action: name, filter }));

  const preview = await post("messages", { action: name, filter, dry_run: true });
  if (preview.count === 0) return `No ${filter.state} message matches now. ${preview.hint ?? ""}${leftOut(preview.left_out)}`;
  const limit = h("input", { type: "number", min: 1, max: preview.count, placeholder: `all ${preview.count}` });
  const rate = h("input", { type: "number", min: 0.001, step: "any", placeholder: "no limit" });
  const steps = name === "replay" && preview.count > 1 && h("div", { class: "pair" }, field("Only the oldest", limit), field("At most, a second", rate));
  const line = (one) => h("li", {}, [one.type, one.tenant, one.key].filter(Boolean).join(" · "), h("small", {}, h("code", {}, one.id)));
  const first = h("details", { open: preview.count <= 3 }, h("summary", {}, preview.count > preview.first.length ? `The first ${preview.first.length}` : "Which"), h("ol", {}, preview.first.map(line)));
  const content = [describe(filter), h("p", {}, effect, leftOut(preview.left_out)), steps, first];
  if (!(await ask(`${label}: ${counted(preview.count, `${filter.state} message`)}`, content, label))) return null;

  const total = limit.valueAsNumber || preview.count;
  const result = rate.value ? replayAtRate(preview.filter, total, rate.valueAsNumber) : post("messages", { action: name, filter: preview.filter, limit: total });
  return said(await result) + leftOut(preview.left_out);
}

/** Buttons that act on what `which()` matches. Anything final, or on more than one message, asks first. */
export function actionButtons(state, which, suffix = "", only = STATES[state].actions) {
  return only.map((name) => {
    const label = (state === "scheduled" && FOR_SCHEDULED[name]) || ACTIONS[name].label;
    return action(label + suffix, () => act(name, label, which()), name === "discard" && "danger");
  });
}

function filterOf({ state, id, subscription, row }) {
  return { state, id, subscription, rows: [row] };
}

export function actionsFor(entry, only = STATES[entry.state].actions) {
  const canHurry = entry.wait?.reason === "due" || (entry.state !== "pending" && entry.wait?.reason !== "behind");
  return actionButtons(entry.state, () => filterOf(entry), "", only.filter((name) => canHurry || name !== "retry-now"));
}

export function editButton(entry) {
  const edit = async () => {
    const filter = filterOf(entry);
    const { payload } = await get("edit", filter);
    const editor = h("textarea", { rows: 14, spellcheck: "false", required: true });
    editor.value = /^\s*["[{]/.test(payload) ? visible(payload) : payload;
    const note = h("p", {}, `A field that is left as "***" keeps its value. The original is kept, and only ${entry.subscription ?? "the relay"} gets the new payload.`);
    const save = () => post("edit", { filter, payload: editor.value });
    return (await ask(`Edit and replay: ${entry.type}`, [note, field("Payload", editor)], "Replay", save)) && "Edited and replayed 1 message.";
  };
  return entry.state === "dead" && action("Edit and replay", edit);
}

export function exportLink(filter, label = "Export") {
  const title = "JSON Lines, with sensitive fields masked";
  return filter.state !== "processed" && h("a", { href: address("export", filter), download: true, title }, label);
}
