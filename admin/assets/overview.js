import { chart } from "./chart.js";
import { actionsFor, identify, typeLink } from "./messages.js";
import { counted, duration, empty, get, h, heading, link, notice, number, section, status, table, time } from "./ui.js";

const SPANS = { 2: "2 min", 10: "10 min", 60: "1 hour" };

function tile(title, state, size, tone, hint) {
  const count = `${size.estimated ? "≤ " : ""}${number(size.count)}`;
  const note = size.count ? `oldest ${duration(size.oldest_seconds)}` : hint;
  const href = state === "dead" ? "#dead" : `#messages?state=${state}`;
  return h("a", { class: "card tile", href }, title, h("b", { class: size.count > 0 && tone }, count), h("small", {}, note));
}

function warnings({ relays, pending, paused, frozen }) {
  return [
    relays === 0 && pending.count > 0 && notice("No relay is running, or none can reach its broker. Messages stay in the outbox until one does."),
    paused.length > 0 && notice(`Paused: ${paused.join(", ")}. `, link("subscriptions", {}, "See the subscriptions")),
    frozen && notice("All schedules are frozen. ", link("schedules", {}, "See the schedules")),
  ];
}

function stuckKeys(stuck) {
  if (stuck.length === 0) return empty("No key is stuck", "A message that fails holds back its key until it succeeds or dies. It would show here.");
  const behind = (one) => one.behind > 0 && h("small", {}, link("messages", { state: one.state, subscription: one.subscription, key: one.key }, `${number(one.behind)}${one.behind >= 1000 ? "+" : ""} behind it`));
  const columns = {
    Key: (one) => [one.key ?? h("span", { class: "quiet" }, "none"), behind(one)],
    Tenant: (one) => one.tenant,
    Message: (one) => [typeLink(one), h("small", {}, one.subscription ?? "in the outbox")],
    Error: (one) => [h("span", { class: "bad" }, one.error), h("small", {}, counted(one.attempts, "attempt"), ", next ", time(one.due_at))],
    Since: (one) => time(one.at),
    Actions: (one) => actionsFor(one, ["retry-now"]),
  };
  return table(stuck, columns, identify);
}

function charts(points) {
  const quantiles = (of) => Object.fromEntries(["p50", "p95", "p99"].map((name) => [name, (point) => point[of]?.[name]]));
  const milliseconds = (value) => (value < 1000 ? `${number(value)} ms` : `${number(value / 1000)} s`);
  const age = (value) => (value < 600 ? `${number(value)} s` : `${number(value / 60)} min`);
  return h("div", { class: "charts" }, [
    chart("Throughput", points, { sent: (point) => point.sent, handled: (point) => point.handled }, (value) => `${number(value)}/s`),
    chart("Backlog", points, { "pending and waiting": (point) => point.backlog }, number),
    chart("Oldest in the backlog", points, { old: (point) => point.oldest_seconds }, age),
    chart("Failure rate", points, { "of attempts": (point) => point.failure_rate * 100 }, (value) => `${number(value)}%`),
    chart("Handler time", points, quantiles("handlers"), milliseconds),
    chart("Scheduled job time", points, quantiles("jobs"), milliseconds),
    chart("Consumer lag", points, { messages: (point) => point.lag }, number),
  ]);
}

export function overview({ minutes = "2" }) {
  let history = { at: 0 };
  const live = async () => {
    if (Date.now() - history.at > 15 * minutes + 900) history = { at: Date.now(), points: await get("history", { minutes }) };
    const [now, actions] = await Promise.all([status(), get("actions", { limit: 5 })]);
    const spans = Object.entries(SPANS).map(([value, label]) => (value === minutes ? h("b", {}, label) : link("overview", { minutes: value }, label)));
    const logged = { When: (one) => time(one.at), Who: (one) => one.actor, What: (one) => one.action };
    return [
      warnings(now),
      h("div", { class: "tiles" }, [
        tile("Pending", "pending", now.pending, false, "the outbox is empty"),
        tile("Waiting", "waiting", now.waiting, "warn", "nothing to retry"),
        tile("Dead", "dead", now.dead, "bad", "nothing has given up"),
        tile("Unrouted", "unrouted", now.unrouted, "warn", "all found a subscription"),
        h("div", { class: "card tile" }, "Running", h("b", {}, number(now.relays + now.consumers)), h("small", {}, `${counted(now.relays, "relay")}, ${counted(now.consumers, "consumer")}`)),
      ]),
      section("Stuck keys", stuckKeys(now.stuck)),
      section(heading("h2", "Activity", spans.flatMap((span, index) => [index > 0 && "·", span])), charts(history.points)),
      actions.length > 0 && section("Latest actions", table(actions, logged, (one) => one.at)),
    ];
  };
  return { title: "Overview", fixed: h("h1", { class: "unseen" }, "Overview"), live };
}
