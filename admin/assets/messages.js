import { action, ask, badge, counted, empty, field, get, h, heading, link, notice, post, query, section, table, time } from "./ui.js";

const STATES = {
  pending: { tone: "quiet", actions: ["retry-now", "discard"], hint: "Messages stay in the outbox only until the transport confirms them." },
  scheduled: { tone: "quiet", actions: ["retry-now", "discard"], hint: "Delayed messages show here until they are due." },
  waiting: { tone: "warn", actions: ["retry-now", "mark-handled", "discard"], hint: "A message waits here for a retry, or behind another of its key." },
  sent: { tone: "good", actions: [], hint: "Confirmed messages show here while their history is kept." },
  processed: { tone: "good", actions: [], hint: "The inbox keeps the id of each message that an idempotent handler has finished." },
  unrouted: { tone: "warn", actions: ["replay", "discard"], hint: "A message that no subscription matches is kept here." },
  dead: { tone: "bad", actions: ["replay", "mark-handled", "discard"], hint: "A message that is out of attempts is kept here." },
};

const ACTIONS = {
  replay: { label: "Replay", done: "Replayed", effect: "They get fresh attempts, after whatever their keys have had since." },
  "retry-now": { label: "Retry now", done: "Made due:", effect: "Their wait ends now." },
  "mark-handled": { label: "Mark handled", done: "Marked as handled:", effect: "The handler will never run for them. This cannot be undone.", final: true },
  discard: { label: "Discard", done: "Discarded", effect: "They are deleted. This cannot be undone.", final: true },
};

const FOR_SCHEDULED = { "retry-now": "Send now", discard: "Cancel message" };

/** Buttons that act on what `filter` matches. Anything final, or on more than one message, asks first. */
export function actionButtons(filter, suffix = "", only = STATES[filter.state].actions) {
  return only.map((name) => {
    const { done, effect, final } = ACTIONS[name];
    const label = (filter.state === "scheduled" && FOR_SCHEDULED[name]) || ACTIONS[name].label;
    const act = async () => {
      if (final || !filter.id) {
        const { count } = filter.id ? { count: 1 } : await get("count", filter);
        const title = `${label}: ${counted(count, `${filter.state} message`)}`;
        if (!(await ask(title, h("p", {}, count === 1 && final ? "This cannot be undone." : effect), label))) return null;
      }
      const { count, left_out } = await post("messages", { action: name, filter });
      const requests = left_out ? ` Left out ${counted(left_out, "request")} whose caller was told that it failed; open one to replay it.` : "";
      return `${done} ${counted(count, "message")}.${requests}`;
    };
    return action(label + suffix, act, name === "discard" && "danger");
  });
}

export function actionsFor({ state, id, subscription, error }, only = STATES[state].actions) {
  const isHeld = state !== "pending" || error;
  return actionButtons({ state, id, subscription }, "", only.filter((name) => isHeld || name !== "retry-now"));
}

export function identify({ state, id, subscription }) {
  return `${state} ${id} ${subscription}`;
}

export function typeLink({ id, type }) {
  return link("message", { id }, type ?? h("code", {}, id));
}

function outcome({ state, error, attempts, due_at }) {
  const next = state !== "scheduled" && due_at && [", next ", time(due_at)];
  return error && [h("span", { class: state !== "processed" && "bad" }, error), attempts > 0 && h("small", {}, counted(attempts, "attempt"), next)];
}

function stateBadge({ state }) {
  return badge(state, STATES[state].tone);
}

function filterForm(filter) {
  const choice = (name, values) => h("select", { name, onchange: (event) => event.target.form.requestSubmit() }, values.map((value) => h("option", { value, selected: filter[name] === value }, value || "any")));
  const text = (name) => h("input", { name, value: filter[name], autocomplete: "off", spellcheck: "false" });
  const local = (instant) => instant && new Date(Date.parse(instant) - new Date(instant).getTimezoneOffset() * 60000).toISOString().slice(0, 16);
  const moment = (name) => h("input", { name, type: "datetime-local", value: Date.parse(filter[name]) ? local(filter[name]) : "" });
  const onsubmit = (event) => {
    event.preventDefault();
    const { id, ...fields } = Object.fromEntries(new FormData(event.target));
    for (const name of ["since", "until"]) fields[name] &&= new Date(fields[name]).toISOString();
    location.hash = id ? `message?${query({ id: id.trim() })}` : `messages?${query(fields)}`;
  };
  return h("form", { class: "card filters", role: "search", onsubmit }, [
    field("State", choice("state", Object.keys(STATES))),
    field("Kind", choice("kind", ["", "immediate", "delayed", "recurring"])),
    Object.entries({ Type: "type", Subscription: "subscription", Tenant: "tenant", Key: "key", "Correlation id": "correlation_id" }).map(([label, name]) => field(label, text(name))),
    field("From", moment("since")),
    field("Until", moment("until")),
    field("Go to id", text("id")),
    h("div", { class: "actions" }, h("button", { class: "primary" }, "Search"), link("messages", { state: filter.state }, "Clear")),
  ]);
}

export function messages({ after, ...given }) {
  const filter = { ...given, state: Object.hasOwn(STATES, given.state) ? given.state : "sent" };
  const columns = {
    Message: (one) => [typeLink(one), one.kind && one.kind !== "immediate" && h("small", {}, one.kind)],
    Subscription: (one) => one.subscription,
    Tenant: (one) => one.tenant,
    Key: (one) => one.key,
    [filter.state === "scheduled" ? "Due" : "Since"]: (one) => time(one.at),
    [filter.state === "processed" ? "Note" : "Error"]: outcome,
    Actions: (one) => actionsFor(one),
  };
  const live = async () => {
    const { entries, next, search_cut_short } = await get("messages", { ...filter, after });
    const none = Object.keys(filter).length > 1 ? `No ${filter.state} message matches` : `No ${filter.state} messages`;
    return [
      filter.error && notice("Only those with the error: ", filter.error),
      entries.length > 0 && h("div", { class: "actions" }, actionButtons(filter, " (all that match)")),
      entries.length > 0 ? table(entries, columns, identify) : !search_cut_short && empty(none, STATES[filter.state].hint),
      search_cut_short && notice("This search looked through 20,000 rows and stopped. More may match further on."),
      h("div", { class: "heading" }, after && link("messages", filter, "Back to the start"), next && link("messages", { ...filter, after: next }, search_cut_short ? "Search further" : "Next page")),
    ];
  };
  return { title: "Messages", fixed: [h("h1", {}, "Messages"), filterForm(filter)], live };
}

export function message({ id }) {
  const live = async () => {
    const detail = await get(`messages/${encodeURIComponent(id)}`).catch((error) => {
      if (/no such message|Cannot parse/.test(error.message)) return null;
      throw error;
    });
    if (!detail) return empty("No message has this id", "It may have been discarded, or its history may have expired.");
    const { event, payload, states, cause, effects } = detail;
    const related = (entries) => table(entries, { Message: typeLink, State: stateBadge, Key: (one) => one.key, Since: (one) => time(one.at) }, identify);
    const headers = Object.entries(event ?? {}).filter(([name]) => !["data", "data_base64", "specversion"].includes(name));
    const columns = { State: stateBadge, Subscription: (one) => one.subscription, When: (one) => time(one.at), Outcome: outcome, Actions: (one) => actionsFor(one) };
    return [
      heading("h1", event?.type ?? id, event && link("messages", { state: "sent", correlation_id: event.correlationid }, "All with this correlation id")),
      table(states, columns, identify),
      event
        ? h("div", { class: "columns" }, [
            section("Payload", h("pre", { class: "card", tabindex: 0 }, payload || "(empty)")),
            section("Headers", h("dl", { class: "card" }, headers.map(([name, value]) => [h("dt", {}, name), h("dd", {}, h("code", {}, value))]))),
          ])
        : empty("Only its id is kept", "Its payload is not in this database, or its history has expired."),
      cause && section("Caused by", related([cause])),
      effects.length > 0 && section("Followed by", related(effects)),
    ];
  };
  return { title: "Message", live };
}
