// The part of the SQL filter language that compares text and numbers. Unknown is `null`.
const { Refusal } = require("./refusal.cjs");

const SYSTEM = { label: "subject", sessionid: "group_id", messageid: "message_id", correlationid: "correlation_id" };

function like(pattern, escape) {
  let source = "";
  for (let at = 0; at < pattern.length; at++) {
    const isEscaped = pattern[at] === escape;
    const character = isEscaped ? pattern[++at] : pattern[at];
    const wildcard = isEscaped ? undefined : { "%": ".*", _: "." }[character];
    source += wildcard ?? character.replace(/[\\^$.*+?()[\]{}|]/, "\\$&");
  }
  return new RegExp(`^${source}$`, "s");
}

function property(name) {
  const [, scope, bare] = /^(?:(sys|user)\.)?(.*)$/.exec(name.toLowerCase());
  if (scope === "sys" && !SYSTEM[bare]) throw new Refusal(400, `There is no property ${name}`);
  if (scope === "sys") return (message) => message[SYSTEM[bare]] ?? null;
  const find = (message) => Object.entries(message.application_properties ?? {}).find(([key]) => key.toLowerCase() === bare);
  return (message) => find(message)?.[1] ?? null;
}

// A function that says whether a decoded message passes.
function compile(expression) {
  if (expression.length > 1024) throw new Refusal(400, "A filter has 1,024 characters at most");
  const words = expression.match(/'(?:[^']|'')*'|[\w.]+|<>|\S/g) ?? [];
  const fail = () => {
    throw new Refusal(400, `There is a syntax error in the filter before ${words[0]}`);
  };
  const take = (word) => words[0]?.toUpperCase() === word && words.shift();
  const text = () => (/^'.*'$/s.test(words[0]) ? words.shift().slice(1, -1).replaceAll("''", "'") : fail());
  const not = (test) => (message) => (test(message) === null ? null : !test(message));

  function value() {
    if (/^[a-z]/i.test(words[0])) return property(words.shift());
    const constant = /^\d+$/.test(words[0]) ? Number(words.shift()) : text();
    return () => constant;
  }

  function comparison() {
    if (take("NOT")) return not(comparison());
    if (take("(")) return [either(), take(")") || fail()][0];
    const left = value();
    if (take("IS")) {
      const isNegated = Boolean(take("NOT"));
      return take("NULL") ? (message) => (left(message) === null) !== isNegated : fail();
    }
    const isNegated = take("NOT");
    if (take("LIKE")) {
      const pattern = like(text(), take("ESCAPE") && text());
      const test = (message) => (left(message) === null ? null : pattern.test(left(message)));
      return isNegated ? not(test) : test;
    }
    const compare = { "=": (a, b) => a === b, "<>": (a, b) => a !== b, ">": (a, b) => a > b }[words.shift()] ?? fail();
    const right = value();
    return (message) => (left(message) === null || right(message) === null ? null : compare(left(message), right(message)));
  }

  function joined(word, part, decisive) {
    const parts = [part()];
    while (take(word)) parts.push(part());
    return (message) => {
      const results = parts.map((test) => test(message));
      return results.includes(decisive) ? decisive : results.includes(null) ? null : !decisive;
    };
  }
  const either = () => joined("OR", () => joined("AND", comparison, false), true);

  const test = either();
  return words.length ? fail() : (message) => test(message) === true;
}

module.exports = { compile };
