import { actionsFor, editButton } from "./acting.js";
import { identify, outcome, stateBadge, typeLink } from "./entries.js";
import { actionTable } from "./log.js";
import { absolute, empty, get, h, heading, link, section, stamp, table } from "./ui.js";

function failureTable(failures) {
  const gap = (one) => one.number > 2 && !failures.some((other) => other.subscription === one.subscription && other.number === one.number - 1);
  const columns = {
    Subscription: (one) => one.subscription ?? "the relay",
    Failure: (one) => [`#${one.number}`, gap(one) && h("small", {}, "some before it are not kept")],
    When: (one) => stamp(one.at),
    Error: (one) => h("span", { class: "bad" }, one.error),
  };
  return table(failures, columns, (one) => `${one.subscription} ${one.number}`);
}

function payloadBox(text) {
  return h("pre", { class: "card", tabindex: 0 }, text || "(empty)");
}

async function missing(path) {
  const actions = await get(`${path}/actions`).catch(() => []);
  return [empty("No message has this id", "It may have been discarded, or its history may have expired."), actions.length > 0 && section("Actions", actionTable(actions))];
}

export function message({ id }) {
  const path = `messages/${encodeURIComponent(id)}`;
  const live = async () => {
    const detail = await get(path).catch((error) => {
      if (/no such message|Cannot parse/.test(error.message)) return null;
      throw error;
    });
    if (!detail) return missing(path);
    const { event, payload, states, cause, effects, failures, actions, originals } = detail;
    const related = (entries) => table(entries, { Message: typeLink, State: stateBadge, Key: (one) => one.key, Since: (one) => stamp(one.at) }, identify);
    const headers = Object.entries(event ?? {}).filter(([name]) => !["data", "data_base64", "specversion"].includes(name));
    const columns = { State: stateBadge, Subscription: (one) => one.subscription, When: (one) => stamp(one.at), Outcome: outcome, Actions: (one) => [editButton(one), actionsFor(one)] };
    return [
      heading("h1", [event?.type ?? "Message", h("small", {}, h("code", {}, id))], event && link("timeline", { id }, "Timeline")),
      table(states, columns, identify),
      event
        ? h("div", { class: "columns" }, [
            section("Payload", payloadBox(payload)),
            section("Headers", h("dl", { class: "card" }, headers.map(([name, value]) => [h("dt", {}, name), h("dd", {}, h("code", {}, value))]))),
          ])
        : originals.length === 0 && empty("Only its id is kept", "Its payload is not in this database, or its history has expired."),
      failures.length > 0 && section("Failed attempts", failureTable(failures)),
      actions.length > 0 && section("Actions", actionTable(actions)),
      originals.map((one) => h("div", { class: "columns" }, section(h("h2", {}, "Payload until the edit at ", absolute(one.at)), payloadBox(one.payload)), section("What that edit replayed", payloadBox(one.edited)))),
      cause && section("Caused by", related([cause])),
      effects.length > 0 && section("Followed by", related(effects)),
    ];
  };
  return { title: "Message", live };
}
