import { actionButtons, exportLink } from "./acting.js";
import { action, ask, choices, counted, empty, field, get, h, heading, link, notice, post, query, section, server, stamp, table } from "./ui.js";

const GROUPINGS = { cause: "by cause", subscription: "by subscription", type: "by type" };
const BROKER_PAGE = 50;

function groups({ groups: found, more_groups, is_cut }) {
  if (found.length === 0) return empty("No dead letters", "A message that is out of attempts is kept here, with its error, until you replay or discard it.");
  const columns = {
    Messages: ({ filter, count }) => link("messages", filter, h("b", { class: "instant" }, counted(count, "message"))),
    Cause: ({ filter }) => filter.cause && h("span", { class: "bad" }, filter.cause),
    Subscription: ({ filter }) => (filter.unsent ? "could not be sent" : filter.subscription),
    Type: ({ filter }) => filter.type,
    First: (group) => stamp(group.first_at),
    Latest: (group) => stamp(group.last_at),
    Actions: ({ filter }) => [actionButtons("dead", () => filter), exportLink(filter)],
  };
  return [
    is_cut && notice("Only the newest 20,000 dead letters are counted here. An action counts, and takes, all that match."),
    table(found, columns, (group) => JSON.stringify(group.filter)),
    more_groups > 0 && notice(`This leaves out ${counted(more_groups, "smaller group")}.`),
    found.some(({ filter }) => /\bN\b/.test(filter.cause)) && h("small", {}, "In a cause, N stands for an id or a number that differs."),
  ];
}

function brokerForm(subscription) {
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = `dead?${query(Object.fromEntries(new FormData(event.target)))}`;
  };
  const name = h("input", { name: "subscription", value: subscription, autocomplete: "off" });
  return h("form", { class: "card filters", onsubmit }, field("Subscription with no inbox", name), h("div", {}, h("button", {}, "Look on the broker")));
}

/** Reading a broker's dead letters is not free, so it is done once, and again after a replay. */
function onBroker(subscription) {
  const path = `subscriptions/${encodeURIComponent(subscription)}/dead`;
  let letters;
  const replayable = () => letters.filter(({ event }) => !event.ferryreplyto);
  const replay = async () => {
    if (!(await ask(`Replay: ${counted(replayable().length, "dead letter")}`, h("p", {}, `They go to ${subscription} alone.`), "Replay"))) return null;
    // A request stays dead, so counting it would reach a letter that is not shown.
    const { count } = await post(path, { limit: replayable().length });
    letters = undefined;
    return `Replayed ${counted(count, "message")}.`;
  };
  const columns = {
    Message: ({ event }) => [event.type, h("small", {}, event.id)],
    Tenant: ({ event }) => event.tenantid,
    Key: ({ event }) => event.partitionkey,
    Error: ({ error, attempts }) => [h("span", { class: "bad" }, error), h("small", {}, counted(attempts, "attempt"))],
  };
  return async () => {
    letters ??= await get(path, { limit: BROKER_PAGE });
    const title = heading("h2", `On the broker, for ${subscription}`, replayable().length > 0 && action("Replay these", replay));
    const cut = letters.length === BROKER_PAGE && notice(`These are the oldest ${BROKER_PAGE}. There may be more.`);
    return section(title, cut, letters.length > 0 ? table(letters, columns, ({ event }) => event.id) : empty("None on the broker", "Only a subscription with no inbox leaves its dead letters there."));
  };
}

export function dead({ subscription, by = "cause" }) {
  const broker = subscription && onBroker(subscription);
  const live = async () => [broker && (await broker()), section(broker && "In the database", groups(await get("dead-summary", { by })))];
  const title = heading("h1", "Dead letters", choices("dead", "by", GROUPINGS, by));
  return { title: "Dead letters", fixed: title, live, below: server.has_transport && brokerForm(subscription) };
}
