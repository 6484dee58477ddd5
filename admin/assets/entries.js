// How a message in a state is shown, on every page.

import { absolute, badge, counted, h, link, time } from "./ui.js";

export const STATES = {
  pending: { tone: "quiet", actions: ["retry-now", "discard"], hint: "Messages stay in the outbox only until the transport confirms them." },
  scheduled: { tone: "quiet", actions: ["retry-now", "discard"], hint: "Delayed messages show here until they are due." },
  waiting: { tone: "warn", actions: ["retry-now", "mark-handled", "discard"], hint: "A message waits here for a retry, or behind another of its key." },
  sent: { tone: "good", actions: [], hint: "Confirmed messages show here while their history is kept." },
  processed: { tone: "good", actions: [], hint: "The inbox keeps the id of each message that an idempotent handler has finished." },
  unrouted: { tone: "warn", actions: ["replay", "discard"], hint: "A message that no subscription matches is kept here." },
  dead: { tone: "bad", actions: ["replay", "mark-handled", "discard"], hint: "A message that is out of attempts is kept here." },
};

export function identify({ state, id, subscription, row }) {
  return `${state} ${id} ${subscription} ${row}`;
}

export function idLink(id) {
  return link("message", { id }, h("code", { class: "id" }, id));
}

export function typeLink({ id, type }) {
  return type ? [link("message", { id }, type), h("small", {}, h("code", { class: "id" }, id))] : idLink(id);
}

export function stateBadge({ state }) {
  return badge(state, STATES[state].tone);
}

/** Why it is not finished. */
export function why({ wait }) {
  const reasons = {
    running: () => [`running in ${wait.subscription} since `, absolute(wait.since), " (", time(wait.since), `), on ${wait.place}`],
    behind: () => ["behind ", idLink(wait.id)],
    due: () => ["due ", time(wait.at), ", at ", absolute(wait.at)],
    "tenant-paused": () => link("tenants", {}, "its tenant is paused"),
    paused: () => link("subscriptions", {}, "its subscription is paused"),
    "no-instance": () => h("span", { class: "bad" }, "no instance is running"),
    "no-relay": () => h("span", { class: "bad" }, "no relay is running, or none can reach its broker"),
    "in-line": () => "in line",
  };
  return wait && reasons[wait.reason]?.();
}

export function outcome(entry) {
  const { state, error, attempts, wait } = entry;
  const details = [attempts > 0 && counted(attempts, "attempt"), attempts > 0 && wait && "; ", why(entry)];
  return [error && h("span", { class: state !== "processed" && "bad" }, error), (attempts > 0 || wait) && h(error ? "small" : "span", {}, details)];
}
