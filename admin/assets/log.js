import { idLink } from "./entries.js";
import { counted, empty, get, h, link, stamp, table } from "./ui.js";

const PAGE_SIZE = 50;
const IDS_AT_ONCE = 1000;

export function actionTable(actions) {
  const columns = {
    When: (one) => stamp(one.at),
    Who: (one) => one.actor,
    What: (one) => one.action,
    Messages: (one) => one.messages > 0 && link("log", { id: one.id }, counted(one.messages, "id")),
  };
  return table(actions, columns, (one) => one.id ?? one.at);
}

function actedOn(id, skip) {
  const live = async () => {
    const ids = await get(`log/${encodeURIComponent(id)}`, { skip });
    return [
      ids.length > 0 ? h("ol", { class: "card ids", start: skip + 1 }, ids.map((one) => h("li", {}, idLink(one)))) : empty("No more messages", "An action is kept for 90 days."),
      ids.length === IDS_AT_ONCE && link("log", { id, skip: skip + IDS_AT_ONCE }, "Next page"),
    ];
  };
  return { title: "Log", fixed: h("h1", {}, "The messages of an action", h("small", {}, h("code", {}, id))), live, refreshMs: 5000 };
}

export function log({ before, id, skip = 0 }) {
  if (id) return actedOn(id, Number(skip));
  const live = async () => {
    const actions = await get("log", { before, limit: PAGE_SIZE });
    return [
      actions.length > 0 ? actionTable(actions) : empty(before ? "No earlier actions" : "No actions yet", "What operators do is kept here for 90 days."),
      h("div", { class: "heading" }, before && link("log", {}, "Back to the latest"), actions.length >= PAGE_SIZE && link("log", { before: actions.at(-1).at }, "Earlier")),
    ];
  };
  return { title: "Log", fixed: h("h1", {}, "Log of actions"), live };
}
