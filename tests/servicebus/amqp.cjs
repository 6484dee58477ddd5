// Connections and links.
const rhea = require("rhea");
const frames = require("rhea/lib/frames.js");
const messages = require("./messages.cjs");
const { Refusal, attempt } = require("./refusal.cjs");
const requests = require("./requests.cjs");
const tokens = require("./tokens.cjs");

// As in the Standard tier.
const LARGEST_MESSAGE = 256 * 1024;
const LOGIN_TIME = 20_000;
const SESSION_FILTER = "com.microsoft:session-filter";
const TICKS_AT_1970 = 621355968000000000n;

// rhea would merge the outcomes of neighbouring deliveries, even if they differ.
function settle(delivery, error) {
  const state = (error ? rhea.message.rejected({ error }) : rhea.message.accepted()).described();
  const { link, id } = delivery;
  if (!delivery.remote_settled) link.session.output(frames.disposition({ role: link.is_receiver(), first: id, settled: true, state }));
  Object.assign(delivery, { settled: true, remote_settled: true });
  link.connection._register();
}

// Answers an attach. One that is closed without this has no source or target, and so is a refusal.
function admit(link, filter) {
  link.set_source({ address: link.source?.address, filter });
  link.set_target({ address: link.target?.address });
  link.local.attach.snd_settle_mode = link.snd_settle_mode;
  link.local.attach.rcv_settle_mode = link.rcv_settle_mode;
  link.local.attach.max_message_size = LARGEST_MESSAGE;
}

function openInbound(namespace, link) {
  link.path = tokens.pathOf(link.target.address);
  if (!requests.isNode(link.path)) {
    link.right = "send";
    tokens.demand(link.connection.grants, link.path, link.right);
    link.entity = namespace.find(link.path);
    if (link.entity.kind === "Subscription") throw new Refusal(400, "A subscription cannot be sent to");
  }
  admit(link);
}

function receive(namespace, context) {
  const { receiver: link, connection, delivery, message } = context;
  if (!link.is_open()) return;
  if (requests.isNode(link.path)) {
    settle(delivery);
    const replies = link.session.find_sender((sender) => sender.path === link.path);
    return replies?.send(requests.answer(namespace, connection, link.path, message));
  }
  const store = () => {
    if ((message.bytes ?? message).length > LARGEST_MESSAGE) throw new Refusal(413, "It is too large", "amqp:link:message-size-exceeded");
    for (const { decoded, bytes } of messages.unpack(context)) namespace.send(link.path, decoded, bytes);
  };
  settle(delivery, attempt(store, (refusal) => refusal.error));
}

function lockedUntil(time) {
  const ticks = Buffer.alloc(8);
  ticks.writeBigInt64BE(TICKS_AT_1970 + BigInt(time) * 10_000n);
  return { "com.microsoft:locked-until-utc": rhea.types.wrap_long(ticks) };
}

function readerOn(link, store) {
  let sent = 0;
  const resume = () => {
    delete link._process;
    link.connection._register();
  };
  const reader = {
    store,
    connection: link.connection,
    held: new Set(),
    // rhea takes credit only as it writes.
    wants: () => link.is_open() && link.credit > sent - link.delivery_count && link.sendable(),
    deliver(entry) {
      sent++;
      const delivery = link.send(messages.pack(entry), messages.tagOf(entry.token), 0);
      Object.assign(delivery, { entry, token: entry.token });
      if (link.snd_settle_mode === 1) store.settle(entry, entry.token, "accepted");
    },
    grant(session) {
      Object.assign(reader, { session, until: Date.now() + store.lock });
      store.readers.push(reader);
      admit(link, { [SESSION_FILTER]: session });
      link.local.attach.properties = lockedUntil(reader.until);
      resume();
    },
    end(error) {
      store.leave(reader);
      link.close(error);
      resume();
    },
  };
  return reader;
}

function openOutbound(namespace, link) {
  link.path = tokens.pathOf(link.source.address);
  if (requests.isNode(link.path)) return admit(link);
  link.right = "listen";
  tokens.demand(link.connection.grants, link.path, link.right);
  namespace.pace(link.path);
  const store = namespace.store(link.path);
  const wantsSession = SESSION_FILTER in (link.source.filter ?? {});
  if (wantsSession !== store.hasSessions) {
    throw new Refusal(400, `${link.path} ${store.hasSessions ? "requires" : "has no"} sessions`);
  }
  link.reader = readerOn(link, store);
  if (!wantsSession) {
    store.readers.push(link.reader);
    return admit(link);
  }
  // The attach is answered only once there is a session.
  link._process = () => {};
  const wait = link.properties?.["com.microsoft:timeout"] ?? 60_000;
  store.waiting.push(Object.assign(link.reader, { wanted: link.source.filter[SESSION_FILTER], until: Date.now() + wait }));
  store.dispatch();
}

function onOutcome({ sender: { reader }, delivery }, outcome) {
  const reason = delivery.remote_state.error?.info?.DeadLetterReason;
  const isLost = reader && !reader.store.settle(delivery.entry, delivery.token, outcome, reason);
  settle(delivery, isLost && { condition: "com.microsoft:message-lock-lost", description: "The lock has expired" });
  if (outcome !== "accepted") reader?.store.dispatch();
}

function leave({ reader }) {
  reader?.store.leave(reader);
  if (reader) setImmediate(() => reader.store.dispatch());
}

// The service ends a link whose token has expired or whose entity is gone, and a connection with no token.
function police(namespace, connection) {
  if (!connection.grants.length && Date.now() - connection.openedAt > LOGIN_TIME) {
    connection.close({ condition: "amqp:unauthorized-access", description: "No token came in time" });
  }
  connection.each_link((link) => {
    const end = (error) => (link.reader ? link.reader.end(error) : link.close(error));
    if (!link.right || !link.state.local_open) return;
    if (!tokens.allows(connection.grants, link.path, link.right)) {
      end({ condition: "amqp:unauthorized-access", description: "The token has expired" });
    } else if (link.entity && namespace.entities.get(link.path) !== link.entity) {
      end({ condition: "amqp:link:detach-forced", description: `${link.path} was deleted` });
    }
  });
}

function listen(namespace, options) {
  const container = rhea.create_container({ autoaccept: false, treat_modified_as_released: false });
  const connections = new Set();
  const opening = (open, link) => attempt(() => open(namespace, link), (refusal) => link.close(refusal.error));
  const onEnd = ({ connection }) => {
    connections.delete(connection);
    connection.each_link(leave);
  };
  container.sasl_server_mechanisms.enable_anonymous();
  container.on("connection_open", ({ connection }) => {
    connections.add(Object.assign(connection, { grants: [], openedAt: Date.now() }));
  });
  container.on("receiver_open", ({ receiver }) => opening(openInbound, receiver));
  container.on("sender_open", ({ sender }) => opening(openOutbound, sender));
  container.on("message", (context) => receive(namespace, context));
  container.on("sendable", ({ sender }) => sender.reader?.store.dispatch());
  container.on("sender_draining", ({ sender }) => sender.set_drained(true));
  for (const outcome of ["accepted", "rejected", "released", "modified"]) {
    container.on(outcome, (context) => onOutcome(context, outcome));
  }
  // rhea reports outcomes later than the detach that followed them.
  const after = (handle) => (context) => {
    for (const session of Object.values(context.connection.local_channel_map)) session.outgoing.process();
    handle(context);
  };
  container.on("sender_close", after(({ sender }) => leave(sender)));
  container.on("session_close", after(({ session }) => session.each_link(leave)));
  container.on("connection_close", after(onEnd));
  container.on("disconnected", onEnd);
  // A client may repeat a refusal as it closes its own end.
  for (const event of ["sender_error", "receiver_error"]) container.on(event, () => {});
  container.on("error", (error) => console.error(error));
  container.listen({ ...options, require_sasl: true, tcp_no_delay: true, max_frame_size: 65536, session_buffer_size: 65536, idle_time_out: 120_000 });
  setInterval(() => connections.forEach((connection) => police(namespace, connection)), 200);
}

module.exports = { listen };
