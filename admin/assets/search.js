import { actionsFor } from "./acting.js";
import { identify, outcome, stateBadge, typeLink } from "./entries.js";
import { empty, get, h, heading, link, notice, stamp, table } from "./ui.js";

/** The filter for each thing that can match. */
const FILTERS = { key: "key", tenant: "tenant", type: "type", subscription: "subscription", "correlation id": "correlation_id" };

export function search({ text = "" }) {
  document.querySelector("#search input").value = text;
  const columns = {
    State: (one) => [stateBadge(one), h("small", {}, `by ${one.matched}`)],
    Message: typeLink,
    Subscription: (one) => one.subscription,
    Tenant: (one) => one.tenant,
    Key: (one) => one.key,
    Since: (one) => stamp(one.at),
    Outcome: outcome,
    Actions: (one) => actionsFor(one, one.state === "dead" ? ["replay"] : []),
  };
  const live = async () => {
    const { hits, with_more, cut_short } = await get("search", { text });
    const more = (state) => {
      const name = FILTERS[hits.find((one) => one.state === state).matched];
      return notice(`Only 25 of the ${state} messages that match are shown. `, name && link("messages", { state, [name]: text }, "List them all"));
    };
    return [
      heading("h1", ["Search: ", h("code", {}, text)], hits.some((one) => one.matched === "correlation id") && link("timeline", { id: text }, "Timeline")),
      cut_short.length > 0 && notice(`Of the ${cut_short.join(", ")} messages, this read only 10,000, and 8 MiB of their payloads. A filter under Messages can go further.`),
      with_more.map(more),
      hits.length > 0 ? table(hits, columns, identify) : empty("No message matches", "A key, a tenant or a type must be whole, and a payload is matched in its own case. Sensitive fields never match."),
    ];
  };
  return { title: "Search", live, refreshMs: 5000 };
}
