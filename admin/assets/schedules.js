import { stateBadge } from "./entries.js";
import { absolute, action, ask, badge, counted, empty, field, get, h, heading, link, notice, percent, post, section, stamp, status, table } from "./ui.js";

const PAGE_SIZE = 100;

function inWords({ in_words, warnings }) {
  return [h("div", {}, in_words), warnings.map((warning) => h("small", { class: "warn" }, `Note: ${warning}.`))];
}

function health({ instances, failure_rate, dead }) {
  return [
    h("div", { class: instances === 0 && "bad" }, counted(instances, "instance")),
    failure_rate > 0 && h("small", { class: "bad" }, `${percent(failure_rate)} of its last runs failed`),
    dead > 0 && h("small", {}, link("messages", { state: "dead", kind: "recurring" }, counted(dead, "dead letter"))),
  ];
}

function run({ at, id, outcome, error }, index) {
  return h("div", {}, link("message", { id }, absolute(at)), " ", outcome && stateBadge({ state: outcome }), index === 0 && error && h("small", { class: "bad" }, error));
}

/** Inputs for an expression and a zone, with the next runs under them as they are typed. A stored `schedule` has its own calendar. */
function cronEditor(expression, zone, schedule) {
  const inputs = { expression: h("input", { value: expression, spellcheck: "false", required: true }), zone: h("input", { value: zone, spellcheck: "false", required: true }) };
  const values = () => ({ expression: inputs.expression.value, zone: inputs.zone.value });
  const days = { closed: h("input", { placeholder: "sat, sun, 2027-12-25", spellcheck: "false" }), moves: h("select", {}, h("option", { value: "false" }, "Skip"), h("option", { value: "true" }, "Move to the next open day")) };
  const calendar = () => (schedule ? { schedule } : { closed: days.closed.value, moves: days.moves.value });
  const preview = h("div", { "aria-live": "polite" });
  let turn = 0;
  const update = async () => {
    const mine = ++turn;
    const shown = await Promise.all([get("cron", { ...values(), ...calendar() }), get("cron/words", values())]).then(
      ([times, words]) => [h("div", {}, inWords(words), h("ol", {}, times.map((next) => h("li", {}, h("code", {}, next.replace("T", " ")))))), ""],
      (error) => [h("p", { class: "bad" }, error.message), error.message],
    );
    if (mine !== turn) return;
    preview.replaceChildren(shown[0]);
    inputs.expression.setCustomValidity(shown[1]);
  };
  for (const input of Object.values({ ...inputs, ...days })) input.addEventListener("input", update);
  update();
  return { values, fields: [field("Cron expression", inputs.expression), field("Time zone", inputs.zone), !schedule && [field("Closed days", days.closed), field("On those", days.moves)]], preview };
}

function actions({ name, paused }, latest) {
  const change = async (body, done) => {
    await post(`schedules/${encodeURIComponent(name)}`, body);
    return `${done} ${name}.`;
  };
  const edit = async () => {
    const editor = cronEditor(latest(name).expression, latest(name).zone, name);
    return (await ask(`Edit ${name}`, [editor.fields, editor.preview], "Save")) && change({ action: "edit", ...editor.values() }, "Changed");
  };
  const remove = async () => {
    const warning = h("p", {}, "If a service declares it, it returns when that service next starts. Pause it to stop it for good.");
    return (await ask(`Delete ${name}`, warning, "Delete")) && change({ action: "delete" }, "Deleted");
  };
  return [
    action("Run now", () => change({ action: "trigger" }, "Triggered")),
    paused ? action("Resume", () => change({ action: "resume" }, "Resumed")) : action("Pause", () => change({ action: "pause" }, "Paused")),
    action("Edit", edit),
    action("Delete", remove, "danger"),
  ];
}

function nextRun({ paused, error, next_at }, frozen) {
  if (error) return h("span", { class: "bad" }, error);
  return paused || frozen ? badge(paused ? "paused" : "frozen", "warn") : (stamp(next_at) ?? badge("ended"));
}

export function schedules({ after }) {
  let found = [];
  const latest = (name) => found.find((one) => one.name === name);
  const { fields, preview } = cronEditor("30 9 * * MON-FRI", Intl.DateTimeFormat().resolvedOptions().timeZone);
  const live = async () => {
    const [listed, { frozen }] = await Promise.all([get("schedules", { after, limit: PAGE_SIZE }), status()]);
    found = listed;
    const freeze = async () => {
      const warning = h("p", {}, "No schedule runs until you thaw them, and what falls due meanwhile is not made up for.");
      if (!frozen && !(await ask("Freeze all schedules", warning, "Freeze"))) return null;
      await post("freeze", { frozen: !frozen });
      return frozen ? "The schedules run again." : "All schedules are frozen.";
    };
    const columns = {
      Schedule: (one) => [h("b", {}, one.name), h("small", {}, one.type, one.deliver_to && ` → ${one.deliver_to}`)],
      When: (one) => [inWords(one), h("small", {}, h("code", {}, one.expression), ` in ${one.zone} `, one.edited && badge("edited")), one.calendar && h("small", {}, one.calendar)],
      "Next run": (one) => nextRun(one, frozen),
      "Last runs": (one) => (one.last_runs.length > 0 ? one.last_runs.slice(0, 3).map(run) : "–"),
      Health: health,
      Actions: (one) => actions(one, latest),
    };
    return [
      heading("h1", "Schedules", (frozen || found.length > 0) && action(frozen ? "Thaw all" : "Freeze all", freeze)),
      frozen && notice("All schedules are frozen. What falls due meanwhile is not made up for."),
      found.length > 0 ? table(found, columns, (one) => one.name) : empty("No schedules", "Declare one on a subscription, or create one with Outbox::set_schedule."),
      found.length === PAGE_SIZE && link("schedules", { after: found.at(-1).name }, "Next page"),
    ];
  };
  const tryOut = section("Try an expression", h("div", { class: "card filters" }, fields), preview);
  return { title: "Schedules", live, below: tryOut };
}
