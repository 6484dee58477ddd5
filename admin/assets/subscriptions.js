import { action, ask, badge, counted, empty, get, h, link, number, post, table, time } from "./ui.js";

function state({ paused, instances }) {
  if (paused) return badge("paused", "warn");
  return instances.length > 0 ? badge("running", "good") : badge("not running", "bad");
}

function actions({ name, paused, instances, missing_handlers }) {
  const change = (verb, done) => async () => {
    const warning = h("p", {}, "It is forgotten here, and no relay stores messages for it any more.");
    if (verb === "retire" && !(await ask(`Retire ${name}`, warning, "Retire"))) return null;
    const skipped = h("p", {}, `Messages of ${missing_handlers.join(", ")} are skipped from now on, and so are those that wait.`);
    if (verb === "drop-types" && !(await ask(`Drop the missing types of ${name}`, skipped, "Drop"))) return null;
    await post(`subscriptions/${encodeURIComponent(name)}`, { action: verb });
    return `${done} ${name}.`;
  };
  return [
    paused ? action("Resume", change("resume", "Resumed")) : action("Pause", change("pause", "Paused")),
    missing_handlers.length > 0 && action("Drop missing types", change("drop-types", "Dropped the missing types of"), "danger"),
    instances.length === 0 && action("Retire", change("retire", "Retired"), "danger"),
  ];
}

function lag({ instances }) {
  const known = instances.map((instance) => instance.lag).filter((value) => value !== null);
  return known.length > 0 ? number(Math.max(...known)) : "–";
}

export function subscriptions() {
  const columns = {
    Subscription: (one) => [h("b", {}, one.name), h("small", {}, one.service, !one.ordered && ", unordered")],
    State: state,
    Takes: (one) => [
      one.patterns.map((pattern) => h("div", {}, h("code", {}, pattern))),
      one.missing_handlers.map((pattern) => h("div", { class: "bad" }, "no handler for ", h("code", {}, pattern))),
    ],
    Instances: (one) => one.instances.map((instance) => h("div", { title: instance.node }, `${instance.running} of ${instance.concurrency} slots busy`, h("small", {}, "started ", time(instance.started_at)))),
    Lag: lag,
    Waiting: (one) => (one.waiting_keys > 0 ? link("messages", { state: "waiting", subscription: one.name }, counted(one.waiting_keys, "key")) : "–"),
    Actions: actions,
  };
  const live = async () => {
    const found = await get("subscriptions");
    return found.length > 0 ? table(found, columns, (one) => one.name) : empty("No subscriptions yet", "A subscription shows here once a service with an inbox in this database has started.");
  };
  return { title: "Subscriptions", fixed: h("h1", {}, "Subscriptions"), live };
}
