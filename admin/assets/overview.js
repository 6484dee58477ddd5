import { actionsFor } from "./acting.js";
import { chart } from "./chart.js";
import { identify, outcome, typeLink } from "./entries.js";
import { actionTable } from "./log.js";
import { choices, counted, duration, empty, get, h, heading, link, notice, number, section, stamp, status, table } from "./ui.js";

const SPANS = { 2: "2 min", 10: "10 min", 60: "1 hour", 360: "6 hours", 1440: "1 day" };
/** Where each problem is looked into. The others have a tile or a table on this page. */
const PLACES = { "no-instance": "subscriptions", paused: "subscriptions", breaker: "subscriptions", schedule: "schedules", broker: null, "no-relay": null, overdue: null };

function tile(title, state, size, tone, hint) {
  const count = `${size.estimated ? "≤ " : ""}${number(size.count)}`;
  const note = size.count ? `oldest ${duration(size.oldest_seconds)}` : hint;
  const href = state === "dead" ? "#dead" : `#messages?state=${state}`;
  return h("a", { class: "card tile", href }, title, h("b", { class: size.count > 0 && tone }, count), h("small", {}, note));
}

function warnings({ problems, paused, paused_tenants, frozen }) {
  const see = (page) => page && link(page, {}, `See the ${page}`);
  return [
    problems.filter(({ code }) => code in PLACES).map(({ code, text }) => h("p", { class: "card notice alarm" }, text, " ", see(PLACES[code]))),
    paused_tenants > 0 && notice(`Paused: ${counted(paused_tenants, "tenant")}. `, see("tenants")),
    paused.length > 0 && !problems.some(({ code }) => code === "paused") && notice(`Paused: ${paused.join(", ")}. `, see("subscriptions")),
    frozen && notice("All schedules are frozen. ", see("schedules")),
  ];
}

function stuckKeys(stuck) {
  if (stuck.length === 0) return empty("No key is stuck", "A message that fails holds back its key until it succeeds or dies. It would show here.");
  const behind = (one) => one.behind > 0 && h("small", {}, link("messages", { state: one.state, subscription: one.subscription, key: one.key?.includes("***") ? null : one.key }, `${number(one.behind)}${one.behind >= 1000 ? "+" : ""} behind it`));
  const columns = {
    Key: (one) => [one.key ?? h("span", { class: "quiet" }, "none"), behind(one)],
    Tenant: (one) => one.tenant,
    Message: (one) => [typeLink(one), h("small", {}, one.subscription ?? "in the outbox")],
    Error: outcome,
    Since: (one) => stamp(one.at),
    Actions: (one) => actionsFor(one, ["retry-now"]),
  };
  return [table(stuck, columns, identify), stuck.length >= 50 && notice("These are the 50 that have been stuck longest. ", link("messages", { state: "waiting" }, "List all that wait"))];
}

function charts(points) {
  const quantiles = (of) => Object.fromEntries(["p50", "p95", "p99"].map((name) => [name, (point) => point[of]?.[name]]));
  const measured = (name) => (point) => (point.is_measured || point[name] > 0 ? point[name] : null);
  const milliseconds = (value) => (value < 1000 ? `${number(value)} ms` : `${number(value / 1000)} s`);
  const age = (value) => (value < 600 ? `${number(value)} s` : `${number(value / 60)} min`);
  return h("div", { class: "charts" }, [
    chart("Throughput", points, { sent: measured("sent"), handled: measured("handled") }, (value) => `${number(value)}/s`),
    chart("Backlog", points, { "pending and waiting": (point) => (point.is_measured ? point.backlog : null) }, number),
    chart("Oldest in the backlog", points, { old: (point) => (point.is_measured ? point.oldest_seconds : null) }, age),
    chart("Failure rate", points, { "of attempts": measured("failure_rate") }, (value) => `${number(value * 100)}%`, 0.01),
    chart("Handler time", points, quantiles("handlers"), milliseconds),
    chart("Scheduled job time", points, quantiles("jobs"), milliseconds),
    chart("Consumer lag", points, { messages: (point) => (point.is_lag_measured ? point.lag : null) }, number),
  ]);
}

export function overview({ minutes = "2" }) {
  let history = { at: 0 };
  const live = async () => {
    if (Date.now() - history.at > 15 * minutes + 900) history = { at: Date.now(), points: await get("history", { minutes }) };
    const [now, actions] = await Promise.all([status(), get("actions", { limit: 5 })]);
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
      section(heading("h2", "Activity", choices("overview", "minutes", SPANS, minutes)), charts(history.points), h("small", {}, "A gap is a time in which nothing was measured: no node ran, or none could reach the database.")),
      actions.length > 0 && section(heading("h2", "Latest actions", link("log", {}, "The whole log")), actionTable(actions)),
    ];
  };
  return { title: "Overview", fixed: h("h1", { class: "unseen" }, "Overview"), live };
}
