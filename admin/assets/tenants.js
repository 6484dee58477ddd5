import { action, badge, empty, field, get, h, heading, link, notice, number, post, section, server, stamp, table } from "./ui.js";

function place(subscription) {
  return subscription ?? "all subscriptions";
}

async function pause(tenant, subscription) {
  await post("tenants", { action: "pause", tenant, subscription });
  return `Paused ${tenant} in ${place(subscription)}. Nodes stop its handlers at their next poll.`;
}

async function resume({ tenant, subscription }) {
  await post("tenants", { action: "resume", tenant, subscription });
  return `Resumed ${tenant} in ${place(subscription)}.`;
}

function pauser() {
  const tenant = h("input", { name: "tenant", required: true, spellcheck: "false" });
  const subscription = h("input", { name: "subscription", placeholder: "all", spellcheck: "false" });
  const button = action("Pause", () => (tenant.reportValidity() ? pause(tenant.value, subscription.value.trim() || null) : null));
  const onsubmit = (event) => event.preventDefault();
  return h("form", { class: "card filters", onsubmit }, field("Tenant", tenant), field("Subscription", subscription), button);
}

export function tenants() {
  const ofBacklogs = {
    Tenant: (one) => [h("b", {}, one.tenant), " ", one.paused && badge("paused", "warn")],
    Subscription: (one) => one.subscription,
    Waiting: (one) => link("messages", { state: "waiting", subscription: one.subscription, tenant: one.tenant }, number(one.waiting)),
    "The oldest, since": (one) => stamp(one.oldest),
    Actions: (one) => !one.paused && action("Pause", () => pause(one.tenant, one.subscription)),
  };
  const ofPauses = {
    Tenant: (one) => h("b", {}, one.tenant),
    In: (one) => place(one.subscription),
    Since: (one) => stamp(one.since),
    Actions: (one) => action("Resume", () => resume(one)),
  };
  const identify = (one) => JSON.stringify([one.tenant, one.subscription]);
  const live = async () => {
    const { backlogs, is_cut, pauses } = await get("tenants");
    const none = empty("No tenant has waiting messages", "Only those in the inbox count here, and not those on a broker.");
    return [
      pauses.length > 0 && section("Paused", table(pauses, ofPauses, identify)),
      section("Largest backlogs", is_cut && notice("Only the oldest 200,000 waiting messages are counted."), backlogs.length > 0 ? table(backlogs, ofBacklogs, identify) : none),
    ];
  };
  return { title: "Tenants", fixed: [heading("h1", "Tenants"), !server.read_only && pauser()], live, refreshMs: 3000 };
}
