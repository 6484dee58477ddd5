import { outcome, stateBadge } from "./entries.js";
import { absolute, badge, empty, get, h, heading, link, notice, number } from "./ui.js";

function offset(instant, start) {
  const seconds = (Date.parse(instant) - Date.parse(start)) / 1000;
  return Math.abs(seconds) < 600 && ` (${seconds < 0 ? "" : "+"}${seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${number(seconds)} s`})`;
}

function step({ id, type, time, states, unrecorded }, start) {
  const state = (one) => h("div", { class: "outcome" }, h("span", {}, stateBadge(one)), h("b", {}, one.subscription), h("span", { class: "quiet" }, absolute(one.at), offset(one.at, start)), h("div", {}, outcome(one)));
  const silent = (name) => h("div", { class: "outcome" }, h("span", {}, badge("no record")), h("b", {}, name), h("span", { class: "quiet" }, "on its way, or handled without the inbox"));
  return h("div", { class: "card step" }, h("div", { class: "heading" }, link("message", { id }, h("b", {}, type)), h("small", {}, h("code", {}, id), " · ", absolute(time))), states.map(state), unrecorded.map(silent));
}

/** Takes the steps at this depth off the front of `left`, each with what it caused. */
function tree(left, depth, start) {
  const items = [];
  while (left[0]?.depth === depth) {
    const next = left.shift();
    items.push(h("li", { "data-row": next.id }, step(next, start), tree(left, depth + 1, start)));
  }
  return items.length > 0 && h("ul", { class: depth < 8 ? "tree" : "tree deep" }, items);
}

export function timeline({ id }) {
  const live = async () => {
    const { correlation_id, steps, is_cut, cut_short } = await get("timeline", { id });
    return [
      heading("h1", ["Timeline", h("small", {}, "Correlation id ", h("code", {}, correlation_id))]),
      is_cut && notice("This is only a part: a timeline has up to 500 messages."),
      cut_short.length > 0 && notice(`Of the ${cut_short.join(", ")} messages, only 20,000 and those that a cause led to were read.`),
      steps.length > 0 ? tree([...steps], 0, steps[0].time) : empty("Nothing was found with this correlation id", "The id of one of its messages finds an old timeline too."),
    ];
  };
  return { title: "Timeline", live, refreshMs: 2000 };
}
