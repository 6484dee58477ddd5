import { absolute, action, ask, badge, counted, empty, get, h, link, number, percent, post, table, time } from "./ui.js";

function state({ paused, instances }) {
  if (paused) return badge("paused", "warn");
  if (instances.length > 0 && instances.every((one) => one.cut_off_by)) return badge("no broker", "bad");
  if (instances.some((one) => one.breaker_is_open)) return badge("breaker open", "bad");
  return instances.length > 0 ? badge("running", "good") : badge("not running", "bad");
}

function actions({ name, paused, instances, missing_handlers }) {
  const change = (verb, done) => async () => {
    const warning = h("p", {}, "It is forgotten here, and no relay stores messages for it any more.");
    if (verb === "retire" && !(await ask(`Retire ${name}`, warning, "Retire"))) return null;
    const skipped = h("p", {}, `Messages of ${missing_handlers.join(", ")} are skipped from now on, and so are those that wait.`);
    if (verb === "drop-types" && !(await ask(`Drop the missing types of ${name}`, skipped, "Drop"))) return null;
    await post(`subscriptions/${encodeURIComponent(name)}`, { action: verb });
    return `${done} ${name}.${verb === "pause" ? " Its nodes stop at their next poll." : ""}`;
  };
  return [
    paused ? action("Resume", change("resume", "Resumed")) : action("Pause", change("pause", "Paused")),
    missing_handlers.length > 0 && action("Drop missing types", change("drop-types", "Dropped the missing types of"), "danger"),
    instances.length === 0 && action("Retire", change("retire", "Retired"), "danger"),
  ];
}

function instance({ node, place, running, concurrency, started_at, longest_call, cut_off_by, open_tenant_breakers }) {
  const [id, since] = longest_call ?? [];
  const longest = id && h("small", {}, link("message", { id }, "longest call"), " began ", time(since));
  const breakers = open_tenant_breakers > 0 && h("small", { class: "bad" }, `breaker open for ${counted(open_tenant_breakers, "tenant")}`);
  return h("div", { title: `node ${node}` }, `${running} of ${concurrency} slots busy`, h("small", {}, place && `${place}, `, "started ", time(started_at)), longest, breakers, cut_off_by && h("small", { class: "bad" }, cut_off_by));
}

function failures({ outcomes: { failure_rate, failed, handled } }) {
  if (failure_rate === null) return "–";
  return [h("span", { class: failed > 0 && "bad" }, percent(failure_rate)), h("small", {}, `${number(failed)} of ${number(failed + handled)}`)];
}

function lastOutcome({ outcomes: { last_succeeded_at, last_failed_at } }) {
  const both = [["succeeded", "good", last_succeeded_at], ["failed", "bad", last_failed_at]].filter(([, , at]) => at);
  const [last, other] = both.sort((a, b) => Date.parse(b[2]) - Date.parse(a[2]));
  return last ? [h("span", { class: last[1] }, last[0]), h("small", {}, absolute(last[2])), other && h("small", {}, `${other[0]} `, time(other[2]))] : "–";
}

export function subscriptions() {
  const columns = {
    Subscription: (one) => [h("b", {}, one.name), h("small", {}, one.service, !one.ordered && ", unordered")],
    State: state,
    Takes: (one) => [
      one.patterns.map((pattern) => h("div", {}, h("code", {}, pattern))),
      one.missing_handlers.map((pattern) => h("div", { class: "bad" }, "no handler for ", h("code", {}, pattern))),
    ],
    Instances: (one) => one.instances.map(instance),
    Lag: (one) => (one.lag === null ? (one.instances.length > 0 ? "–" : "unknown") : number(one.lag)),
    Waiting: (one) => (one.waiting_keys > 0 ? link("messages", { state: "waiting", subscription: one.name }, counted(one.waiting_keys, "key")) : "–"),
    Dead: (one) => (one.dead > 0 ? link("messages", { state: "dead", subscription: one.name }, h("b", { class: "bad" }, number(one.dead), one.dead_is_cut && "+")) : one.dead_is_cut ? "?" : "–"),
    "Failing, 5 min": failures,
    "Last outcome": lastOutcome,
    Actions: actions,
  };
  const live = async () => {
    const found = await get("subscriptions");
    return found.length > 0 ? table(found, columns, (one) => one.name) : empty("No subscriptions yet", "A subscription shows here once a service with an inbox in this database has started.");
  };
  return { title: "Subscriptions", fixed: h("h1", {}, "Subscriptions"), live };
}
