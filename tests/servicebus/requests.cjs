// The nodes that answer requests: `$cbs`, and each entity's `$management`.
const { types } = require("rhea");
const { pack } = require("./messages.cjs");
const { Refusal, attempt } = require("./refusal.cjs");
const tokens = require("./tokens.cjs");

// The service may give fewer than were asked for.
const MOST_PEEKED = 50;

function putToken(connection, { application_properties: asked, body }) {
  const type = body.startsWith("SharedAccessSignature ") ? "servicebus.windows.net:sastoken" : "jwt";
  if (asked.operation !== "put-token" || ![type, "jwt"].includes(asked.type)) throw new Refusal(400, "It is no put-token");
  const grant = tokens.read(body, tokens.pathOf(asked.name));
  connection.grants = [...connection.grants.filter(({ scope }) => scope !== grant.scope), grant];
  return [202];
}

function manage(namespace, connection, path, { application_properties: asked, body }) {
  tokens.demand(connection.grants, path, "listen");
  namespace.pace(path);
  const store = namespace.store(path);
  store.lastUse = Date.now();
  switch (asked.operation) {
    case "com.microsoft:renew-session-lock":
      return [200, { expiration: new Date(store.renewSession(body["session-id"], connection)) }];
    case "com.microsoft:renew-lock": {
      const times = body["lock-tokens"].map((token) => store.renewMessage(token));
      return [200, { expirations: types.wrap_array(times, 0x83) }];
    }
    case "com.microsoft:peek-message": {
      const from = Buffer.isBuffer(body["from-sequence-number"]) ? Infinity : body["from-sequence-number"];
      const found = [...store.messages.values()].filter(({ sequence }) => sequence >= from);
      const shown = found.slice(0, Math.min(body["message-count"], MOST_PEEKED));
      return shown.length ? [200, { messages: shown.map((entry) => ({ message: pack(entry) })) }] : [204];
    }
    default:
      throw new Refusal(501, `${asked.operation} is not in the stand-in`, "amqp:not-implemented");
  }
}

function isNode(path) {
  return path === "$cbs" || path.endsWith("/$management");
}

// The answer to a request that came by a link to `path`.
function answer(namespace, connection, path, request) {
  const isCbs = path === "$cbs";
  const [status, body, error] = attempt(
    () => (isCbs ? putToken(connection, request) : manage(namespace, connection, path.replace("/$management", ""), request)),
    (refusal) => [refusal.status, undefined, refusal.error],
  );
  const names = isCbs ? ["status-code", "status-description", "error-condition"] : ["statusCode", "statusDescription", "errorCondition"];
  const properties = { [names[0]]: types.wrap_int(status), [names[1]]: error?.description ?? "OK" };
  if (error) properties[names[2]] = types.wrap_symbol(error.condition);
  return { correlation_id: request.message_id, application_properties: properties, body };
}

module.exports = { answer, isNode };
