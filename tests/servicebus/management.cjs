// The management API. Under `/$tests`, the tests throttle it and read what it was asked.
const { DOMParser } = require("@xmldom/xmldom");
const filters = require("./filters.cjs");
const { Refusal, attempt } = require("./refusal.cjs");
const { milliseconds } = require("./store.cjs");
const tokens = require("./tokens.cjs");

const ATOM = "http://www.w3.org/2005/Atom";
const CONNECT = "http://schemas.microsoft.com/netservices/2010/10/servicebus/connect";
const INSTANCE = "http://www.w3.org/2001/XMLSchema-instance";
const COUNTS = "http://schemas.microsoft.com/netservices/2011/06/servicebus";
const NEVER = "P10675199DT2H48M5.4775807S";
const MOST_LOGGED = 10_000;
// Each description's elements, in the only order that is taken, with their defaults.
const ELEMENTS = {
  Topic: {
    DefaultMessageTimeToLive: NEVER, MaxSizeInMegabytes: 1024, RequiresDuplicateDetection: false,
    DuplicateDetectionHistoryTimeWindow: "PT10M", EnableBatchedOperations: true, Status: "Active",
    SupportOrdering: false, AutoDeleteOnIdle: NEVER, EnablePartitioning: false,
  },
  Queue: {
    LockDuration: "PT1M", MaxSizeInMegabytes: 1024, RequiresDuplicateDetection: false, RequiresSession: false,
    DefaultMessageTimeToLive: NEVER, DeadLetteringOnMessageExpiration: false, DuplicateDetectionHistoryTimeWindow: "PT10M",
    MaxDeliveryCount: 10, EnableBatchedOperations: true, Status: "Active", AutoDeleteOnIdle: NEVER,
  },
  Subscription: {
    LockDuration: "PT1M", RequiresSession: false, DefaultMessageTimeToLive: NEVER, DeadLetteringOnMessageExpiration: false,
    DeadLetteringOnFilterEvaluationExceptions: true, DefaultRuleDescription: undefined, MaxDeliveryCount: 10,
    EnableBatchedOperations: true, Status: "Active", AutoDeleteOnIdle: NEVER,
  },
  Rule: { Filter: undefined, Action: undefined, Name: undefined },
};

const escaped = (text) => String(text).replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
const element = (name, text) => `<${name}>${escaped(text)}</${name}>`;
const children = (node) => Array.from(node.childNodes).filter((child) => child.nodeType === 1);
const textOf = (node, name) => node.getElementsByTagNameNS(CONNECT, name)[0]?.textContent;

// A document with its prefixes and layout left out, so that two clients' can be compared.
function outline(node) {
  const type = node.getAttributeNS(INSTANCE, "type") || node.getAttribute("type") || "";
  const content = children(node).length ? children(node).map(outline) : node.textContent;
  return { namespace: node.namespaceURI, name: node.localName, type, content };
}

function parse(body) {
  const onError = () => {
    throw new Refusal(400, "The body is not XML");
  };
  try {
    return new DOMParser({ onError }).parseFromString(body, "application/xml").documentElement;
  } catch {
    return onError();
  }
}

function readDescription(body) {
  const [content] = Array.from(parse(body).getElementsByTagNameNS(ATOM, "content"));
  const [node] = content ? children(content) : [];
  const kind = node?.localName.replace(/Description$/, "");
  if (node?.namespaceURI !== CONNECT || !ELEMENTS[kind]) throw new Refusal(400, "The body has no description");
  const places = children(node).map(({ localName }) => Object.keys(ELEMENTS[kind]).indexOf(localName));
  if (places.some((place, index) => place <= (places[index - 1] ?? -1))) throw new Refusal(400, "An element is unknown, or out of order");
  return { kind, node };
}

function checkName(name, longest) {
  if (name.length > longest || !/^(\$Default|[a-z\d]([\w./-]*[a-z\d])?)$/i.test(name)) throw new Refusal(400, `${name} is not a valid name`);
}

function ruleIn(path, node, name) {
  const expression = textOf(node, "SqlExpression") ?? "";
  checkName(name, 50);
  filters.compile(expression);
  return { rule: path, name, expression };
}

function create(namespace, path, written, body) {
  const { kind, node } = readDescription(body);
  const isSubscription = path.includes("/subscriptions/");
  const name = isSubscription ? written.split("/").pop() : written;
  if (kind === "Rule" || isSubscription !== (kind === "Subscription")) throw new Refusal(400, `${path} cannot be a ${kind}`);
  checkName(name, isSubscription ? 50 : 260);
  if (isSubscription) namespace.topicOf(path);
  if (namespace.entities.has(path)) throw new Refusal(409, `The messaging entity '${path}' already exists.`);
  const given = children(node).find(({ localName }) => localName === "DefaultRuleDescription");
  const settings = Object.fromEntries(children(node).filter((one) => one !== given).map((one) => [one.localName, one.textContent]));
  const [lock, idle] = [settings.LockDuration ?? "PT1M", settings.AutoDeleteOnIdle ?? NEVER].map(milliseconds);
  if (lock < 5000 || lock > 300_000 || idle < 300_000) throw new Refusal(400, "A duration is out of range");
  const rule = given ? ruleIn(path, given, textOf(given, "Name")) : { rule: path, name: "$Default", expression: "1=1" };
  namespace.record({ create: path, kind, name, settings });
  if (isSubscription) namespace.record(rule);
}

function entry(name, kind, content) {
  const description = `<${kind}Description xmlns="${CONNECT}" xmlns:i="${INSTANCE}">${content}</${kind}Description>`;
  return `<entry xmlns="${ATOM}"><title type="text">${escaped(name)}</title><content type="application/xml">${description}</content></entry>`;
}

function entityEntry(namespace, entity) {
  const settings = Object.entries({ ...ELEMENTS[entity.kind], ...entity.settings }).filter(([, value]) => value !== undefined);
  const counts = { ActiveMessageCount: entity.store?.messages.size ?? 0, DeadLetterMessageCount: entity.store?.dead.messages.size ?? 0 };
  const details = Object.entries(counts).map(([name, count]) => element(`d2p1:${name}`, count));
  const size = entity.kind === "Subscription" ? "" : element("SizeInBytes", namespace.bytesIn(entity));
  const content = `${settings.map((pair) => element(...pair)).join("")}${size}<CountDetails xmlns:d2p1="${COUNTS}">${details.join("")}</CountDetails>`;
  return entry(entity.name, entity.kind, content);
}

function ruleEntry({ name, expression }) {
  const filter = `<Filter i:type="SqlFilter">${element("SqlExpression", expression)}<CompatibilityLevel>20</CompatibilityLevel></Filter>`;
  return entry(name, "Rule", `${filter}<Action i:type="EmptyRuleAction"/>${element("Name", name)}`);
}

function feed(items, query, write) {
  const skip = Number(query.get("$skip"));
  const top = Math.min(query.get("$top") ?? 100, 100);
  const page = [...items].slice(skip, skip + top);
  const link = (relation, from) => `<link rel="${relation}" href="?%24skip=${from}&amp;%24top=${top}&amp;api-version=${escaped(query.get("api-version"))}"/>`;
  const links = link("self", skip) + (page.length === top ? link("next", skip + top) : "");
  return [200, `<feed xmlns="${ATOM}"><title type="text">Entities</title>${links}${page.map(write).join("")}</feed>`];
}

function onRules(namespace, method, [, path, name], query, body) {
  const { rules } = namespace.find(path.toLowerCase());
  if (!name) return feed(rules.values(), query, ruleEntry);
  const rule = rules.get(name.toLowerCase());
  if (method === "PUT") {
    if (rule) throw new Refusal(409, `The rule '${name}' already exists.`);
    namespace.record(ruleIn(path.toLowerCase(), readDescription(body).node, name));
    return [201, ruleEntry(rules.get(name.toLowerCase()))];
  }
  if (!rule) throw new Refusal(404, `The rule '${name}' could not be found.`);
  if (method === "DELETE") namespace.record({ rule: path.toLowerCase(), name });
  return [200, method === "GET" ? ruleEntry(rule) : ""];
}

function route(namespace, { method, headers }, written, query, body) {
  const path = written.toLowerCase();
  const write = (entity) => entityEntry(namespace, entity);
  tokens.demand([tokens.read((headers.authorization ?? "").replace(/^Bearer /, ""), path)], path, "manage");
  if (!query.get("api-version")) throw new Refusal(400, "There is no api-version");
  namespace.pace(path);
  const [rules, list, all] = [/^(.*\/subscriptions\/[^/]+)\/rules\/?(.*)$/i.exec(written), /^(.*)\/subscriptions$/.exec(path), /^\$resources\/(.*)s$/.exec(path)];
  if (rules) return onRules(namespace, method, rules, query, body);
  if (list) return feed(namespace.find(list[1]).subscriptions, query, write);
  if (all) return feed([...namespace.entities.values()].filter(({ kind }) => kind.toLowerCase() === all[1]), query, write);
  if (method === "PUT") create(namespace, path, written, body);
  // For a queue or a topic that does not exist, the answer is an empty feed.
  if (method === "GET" && !namespace.entities.has(path) && !path.includes("/subscriptions/")) return feed([], query, write);
  const entity = namespace.find(path);
  if (method === "DELETE") namespace.record({ delete: path });
  return [method === "PUT" ? 201 : 200, method === "DELETE" ? "" : write(entity)];
}

// `PUT` or `DELETE /$tests/throttled/START`; `GET /$tests/requests/START`.
function onTests(namespace, log, method, path) {
  const [, what, start] = path.split("/");
  if (what === "throttled") namespace.throttled[method === "PUT" ? "add" : "delete"](start);
  const shown = ({ body, ...request }) => ({ ...request, body: body ? outline(parse(body)) : null });
  return [200, JSON.stringify(log.filter((one) => what === "requests" && one.path.startsWith(start)).map(shown))];
}

function handler(namespace) {
  const log = [];
  return (request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", () => {
      const { method, headers } = request;
      const url = new URL(request.url, "http://stand-in");
      const [path, body] = [decodeURIComponent(url.pathname.slice(1)), Buffer.concat(chunks).toString()];
      log.push({ method, path, query: url.search, accept: headers.accept, type: headers["content-type"], body });
      if (log.length > 2 * MOST_LOGGED) log.splice(0, MOST_LOGGED);
      const [status, text] = attempt(
        () => (path.startsWith("$tests/") ? onTests(namespace, log, method, path) : route(namespace, request, path, url.searchParams, body)),
        (refusal) => [refusal.status, `<Error>${element("Code", refusal.status)}${element("Detail", refusal.message)}</Error>`],
      );
      response.writeHead(status, { "content-type": "application/atom+xml; charset=utf-8", "content-length": Buffer.byteLength(text) });
      response.end(text);
    });
  };
}

module.exports = { handler };
