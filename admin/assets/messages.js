import { actionButtons, actionsFor, exportLink } from "./acting.js";
import { STATES, identify, outcome, typeLink } from "./entries.js";
import { empty, field, fill, get, h, link, notice, query, stamp, table } from "./ui.js";

function filterForm(filter) {
  const choice = (name, values) => h("select", { name, onchange: (event) => event.target.form.requestSubmit() }, values.map((value) => h("option", { value, selected: filter[name] === value }, value || "any")));
  const text = (name) => h("input", { name, value: filter[name], autocomplete: "off", spellcheck: "false" });
  const local = (instant) => instant && new Date(Date.parse(instant) - new Date(instant).getTimezoneOffset() * 60000).toISOString().slice(0, 19);
  const moment = (name) => h("input", { name, type: "datetime-local", step: 1, value: Date.parse(filter[name]) ? local(filter[name]) : "" });
  const onsubmit = (event) => {
    event.preventDefault();
    const fields = Object.fromEntries(new FormData(event.target));
    for (const name of ["since", "until"]) fields[name] &&= new Date(fields[name]).toISOString();
    // What came from a link has no field here, and must not be lost.
    location.hash = `messages?${query(fields.state === filter.state ? { ...filter, ...fields } : fields)}`;
    event.target.classList.remove("edited");
  };
  return h("form", { class: "card filters", onsubmit, oninput: (event) => event.target.form.classList.add("edited") }, [
    field("State", choice("state", Object.keys(STATES))),
    field("Kind", choice("kind", ["", "immediate", "delayed", "recurring"])),
    Object.entries({ Type: "type", Subscription: "subscription", Tenant: "tenant", Key: "key", "Correlation id": "correlation_id" }).map(([label, name]) => field(label, text(name))),
    field("From", moment("since")),
    field("Until", moment("until")),
    h("div", { class: "actions" }, h("button", { class: "primary" }, "Apply"), link("messages", { state: filter.state }, "Clear")),
  ]);
}

/** Checkboxes for rows, and a bar that acts on those that are ticked. */
function selector(filter) {
  const boxes = (which = "") => [...document.querySelectorAll(`.live input[name=row]${which}`)];
  const selected = () => ({ state: filter.state, rows: boxes(":checked").map((box) => Number(box.value)) });
  const bar = h("div", { class: "card actions selection", hidden: true });
  const tick = (checked) => {
    for (const box of boxes()) box.checked = checked;
    update();
  };
  const update = () => {
    const { rows } = selected();
    bar.hidden = rows.length === 0;
    bar.replaceChildren();
    const shortcut = (label, checked) => h("button", { type: "button", onclick: () => tick(checked) }, label);
    fill(bar, {}, [h("b", {}, `${rows.length} selected`), shortcut("Select this page", true), shortcut("Clear selection", false), actionButtons(filter.state, selected, " selected"), exportLink(selected(), "Export selected")]);
  };
  const onActed = () => (bar.isConnected ? tick(false) : removeEventListener("acted", onActed));
  addEventListener("acted", onActed);
  const box = (one) => one.row !== null && h("input", { type: "checkbox", name: "row", value: one.row, "aria-label": `Select ${one.id}`, onchange: update });
  return { bar, box };
}

export function messages({ after, ...given }) {
  const filter = { ...given, state: Object.hasOwn(STATES, given.state) ? given.state : "sent" };
  if (filter.unsent) filter.unsent = true;
  const { bar, box } = selector(filter);
  const columns = {
    Select: box,
    Message: (one) => [typeLink(one), one.kind && one.kind !== "immediate" && h("small", {}, one.kind)],
    Subscription: (one) => one.subscription,
    Tenant: (one) => one.tenant,
    Key: (one) => one.key,
    [filter.state === "scheduled" ? "Due" : "Since"]: (one) => stamp(one.at),
    [{ processed: "Note", dead: "Error" }[filter.state] ?? "Why it waits"]: (one) => (one.wait?.reason === "due" && !one.error ? null : outcome(one)),
    Actions: (one) => actionsFor(one),
  };
  const live = async () => {
    const { entries, next, search_cut_short, hint } = await get("messages", { ...filter, after });
    const none = Object.keys(filter).length > 1 ? `No ${filter.state} message matches` : `No ${filter.state} messages`;
    const all = [actionButtons(filter.state, () => filter, " (all that match)"), exportLink(filter)];
    return [
      (filter.error || filter.cause) && notice("Only those with the error: ", filter.error ?? filter.cause),
      filter.unsent && notice("Only those that could not be sent."),
      entries.length > 0 && h("div", { class: "bulk" }, h("div", { class: "actions" }, all), h("p", { class: "warn" }, "The filter above is not applied yet. Apply it to act on what it matches.")),
      entries.length > 0 ? table(entries, columns, identify) : !search_cut_short && empty(none, hint ?? STATES[filter.state].hint),
      search_cut_short && notice("This search looked through 20,000 rows and stopped. More may match further on."),
      h("div", { class: "heading" }, after && link("messages", filter, "Back to the start"), next && link("messages", { ...filter, after: next }, search_cut_short ? "Search further" : "Next page")),
    ];
  };
  return { title: "Messages", fixed: [h("h1", {}, "Messages"), filterForm(filter)], live, below: bar };
}
