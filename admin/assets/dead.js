import { actionButtons } from "./messages.js";
import { action, ask, counted, empty, field, get, h, heading, link, number, post, query, section, server, table, time } from "./ui.js";

function groups(found) {
  if (found.length === 0) return empty("No dead letters", "A message that is out of attempts is kept here, with its error, until you replay or discard it.");
  const filter = ({ subscription, type, error }) => ({ state: "dead", subscription, type, error });
  const columns = {
    Error: (group) => h("span", { class: "bad" }, group.error),
    Messages: (group) => [link("messages", filter(group), `${number(group.count)} × ${group.type}`), h("small", {}, group.subscription ?? "could not be sent")],
    First: (group) => time(group.first_at),
    Latest: (group) => time(group.last_at),
    Actions: (group) => actionButtons(filter(group)),
  };
  return [table(found, columns, (group) => JSON.stringify(filter(group))), h("small", {}, "The newest 20,000 dead letters, grouped by subscription, type and error.")];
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
  const replay = async () => {
    if (!(await ask(`Replay: ${counted(letters.length, "dead letter")}`, h("p", {}, `They go to ${subscription} alone.`), "Replay"))) return null;
    const { count } = await post(path, { limit: letters.length });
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
    letters ??= await get(path);
    const title = heading("h2", `On the broker, for ${subscription}`, letters.length > 0 && action("Replay these", replay));
    return section(title, letters.length > 0 ? table(letters, columns, ({ event }) => event.id) : empty("None on the broker", "Only a subscription with no inbox leaves its dead letters there."));
  };
}

export function dead({ subscription }) {
  const broker = subscription && onBroker(subscription);
  const live = async () => [broker && (await broker()), section(broker && "In the database", groups(await get("dead-groups")))];
  return { title: "Dead letters", fixed: [h("h1", {}, "Dead letters"), server.has_transport && brokerForm(subscription)], live };
}
