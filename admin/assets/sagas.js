import { action, ask, badge, counted, empty, field, get, h, heading, link, number, post, query, section, server, stamp, table, time } from "./ui.js";

const PAGE_SIZE = 50;
const ENDED = ["done", "aborted"];
const TONES = new Map([["done", "good"], ["aborted", "bad"], ["unstarted", "warn"]]);
const AGES = { "": "Any time", 60: "A minute", 3600: "An hour", 86400: "A day", 604800: "A week" };

function stateBadge({ state }) {
  return badge(state, TONES.get(state));
}

function finder({ saga, state, older }) {
  const input = (name, value) => h("input", { name, value, spellcheck: "false" });
  const ages = Object.entries(AGES).sort(([a], [b]) => a - b).map(([value, label]) => h("option", { value, selected: value === (older ?? "") }, label));
  const onsubmit = async (event) => {
    event.preventDefault();
    const { id, tenant, ...filter } = Object.fromEntries(new FormData(event.target));
    location.hash = id ? `saga?${query({ instance: await get("saga-id", { saga: filter.saga, tenant, id }) })}` : `sagas?${query(filter)}`;
  };
  const name = input("saga", saga);
  const id = input("id");
  id.addEventListener("input", () => (name.required = id.value !== ""));
  const fields = [field("Saga", name), field("State", input("state", state)), field("In it for at least", h("select", { name: "older" }, ages)), field("Or one id", id), field("Its tenant", input("tenant"))];
  return h("form", { class: "card filters", onsubmit }, fields, h("button", { class: "primary" }, "Find"));
}

export function sagas(fields) {
  const { saga, state, older, after, after_since } = fields;
  const live = async () => {
    const until = older && new Date(Date.now() + server.clockAhead - 1000 * older).toISOString();
    const [counts, found] = await Promise.all([get("saga-counts"), get("sagas", { saga, state, until, after, after_since, limit: PAGE_SIZE })]);
    if (counts.length === 0) return empty("No saga has an instance", "Add one to a service with ServiceBuilder::saga.");
    const byState = {
      Saga: (one) => link("sagas", { saga: one.saga }, one.saga),
      State: stateBadge,
      Instances: (one) => link("sagas", { saga: one.saga, state: one.state }, number(one.count), one.is_cut && "+"),
      "The oldest, since": (one) => stamp(one.oldest),
    };
    const columns = {
      Instance: (one) => [link("saga", { instance: one.instance }, h("b", {}, one.id)), h("small", {}, one.saga)],
      Tenant: (one) => one.tenant,
      State: stateBadge,
      Since: (one) => stamp(one.since),
      Timers: (one) => one.timers.map((timer) => h("div", {}, timer.type, " ", time(timer.due_at))),
      Messages: (one) => [one.early > 0 && h("div", {}, `${one.early} early`), one.late > 0 && h("div", {}, `${one.late} late`)],
    };
    const last = found.at(-1);
    return [
      table(counts, byState, (one) => `${one.saga} ${one.state}`),
      section(state ? `Instances that are ${state}` : "Open instances", last ? table(found, columns, (one) => one.instance) : empty("None matches")),
      found.length === PAGE_SIZE && link("sagas", { ...fields, after: last.instance, after_since: last.since }, "Next page"),
    ];
  };
  return { title: "Sagas", fixed: [heading("h1", "Sagas"), finder(fields)], live, refreshMs: 2000 };
}

export function saga({ instance }) {
  const path = `sagas/${encodeURIComponent(instance)}`;
  const live = async () => {
    const one = await get(path).catch((error) => (/no such instance|Cannot parse/.test(error.message) ? null : Promise.reject(error)));
    if (!one) return empty("There is no such instance", "Check its tenant. One that has ended is kept for as long as processed ids are.");
    const abort = async () => {
      const warning = h("p", {}, "No step runs, so nothing is compensated. Commands that it has sent may still take effect. This cannot be undone.");
      if (!(await ask(`Abort ${one.saga} ${one.id}`, warning, "Abort"))) return null;
      await post(path, { action: "abort" });
      return `Aborted ${one.id}.`;
    };
    const facts = { State: stateBadge(one), Since: stamp(one.since), Started: stamp(one.started_at), Tenant: one.tenant, Version: String(one.version), "After its end": one.late > 0 && counted(one.late, "message") };
    const toMessage = ({ id }, text) => (id ? link("message", { id }, text) : text);
    return [
      heading("h1", [`${one.saga} ${one.id}`, h("small", {}, h("code", {}, instance))], link("timeline", { id: one.correlation_id }, "All its messages"), !ENDED.includes(one.state) && action("Abort", abort, "danger")),
      h("div", { class: "columns" }, [
        section("State", h("pre", { class: "card", tabindex: 0 }, one.data)),
        section("Instance", h("dl", { class: "card" }, Object.entries(facts).map(([name, value]) => value && [h("dt", {}, name), h("dd", {}, value)]))),
      ]),
      one.timers.length > 0 && section("Timers", table(one.timers, { Timer: (timer) => toMessage(timer, timer.type), Due: (timer) => stamp(timer.due_at) }, (timer) => timer.id)),
      one.early_messages.length > 0 && section("Early messages", table(one.early_messages, { Message: (early) => toMessage(early, early.type), Payload: (early) => h("code", {}, early.payload), "Kept until": (early) => stamp(early.until) }, (early) => early.id)),
      section("Timeline", table(one.timeline, { When: (event) => stamp(event.at), What: (event) => toMessage(event, event.what), Outcome: (event) => event.outcome }, (event) => `${event.at} ${event.id}`)),
    ];
  };
  return { title: "Saga", live };
}
