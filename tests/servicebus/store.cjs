// A queue or a subscription: its messages, their locks and its readers.
const crypto = require("node:crypto");
const { Refusal } = require("./refusal.cjs");

// Milliseconds in a duration such as P1DT30S.
function milliseconds(text) {
  const parts = /^P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$/.exec(text);
  if (!parts) throw new Refusal(400, `${text} is no duration`);
  return [86400, 3600, 60, 1].reduce((sum, seconds, index) => sum + seconds * 1000 * (parts[index + 1] ?? 0), 0);
}

class Store {
  constructor(namespace, path, settings) {
    Object.assign(this, { namespace, path, settings, lastUse: Date.now(), bytes: 0 });
    this.hasSessions = settings.RequiresSession === "true";
    this.lock = milliseconds(settings.LockDuration ?? "PT1M");
    // By their sequence numbers, oldest first.
    this.messages = new Map();
    // The same, by session. With no sessions, all are under `undefined`.
    this.lines = new Map();
    // Each has `held`, `wants()`, `deliver(entry)` and `end(error)`. With sessions, `session` and `until` too.
    this.readers = [];
    // Each has `wanted`, `until`, `grant(id)` and `end(error)`.
    this.waiting = [];
  }

  add(message, reason) {
    const entry = { ...message, reason, deliveries: 0, line: this.hasSessions ? message.session : undefined };
    this.messages.set(entry.sequence, entry);
    if (!this.lines.has(entry.line)) this.lines.set(entry.line, new Set());
    this.lines.get(entry.line).add(entry);
    this.bytes += entry.bytes.length;
  }

  remove(sequence) {
    const entry = this.messages.get(sequence);
    this.messages.delete(sequence);
    this.lines.get(entry.line).delete(entry);
    if (this.lines.get(entry.line).size === 0) this.lines.delete(entry.line);
    this.bytes -= entry.bytes.length;
    return entry;
  }

  // Hands out free sessions, and then messages to the readers in turn.
  dispatch() {
    for (const waiter of [...this.waiting]) {
      const isFree = (id) => !this.readers.some((reader) => reader.session === id);
      const id = waiter.wanted ?? [...this.lines.keys()].find(isFree);
      if (id === undefined) break;
      this.waiting.splice(this.waiting.indexOf(waiter), 1);
      if (isFree(id)) waiter.grant(id);
      else waiter.end({ condition: "com.microsoft:session-cannot-be-locked", description: "It has a reader" });
    }
    const rests = new Map();
    for (let busy = this.readers; busy.length; ) {
      busy = busy.filter((reader) => reader.wants() && this.feed(reader, rests));
    }
    if (!this.hasSessions && this.readers.length) this.readers.push(this.readers.shift());
  }

  feed(reader, rests) {
    if (!rests.has(reader.session)) rests.set(reader.session, (this.lines.get(reader.session) ?? []).values());
    const rest = rests.get(reader.session);
    let entry = rest.next().value;
    while (entry?.token) entry = rest.next().value;
    if (!entry) return false;
    Object.assign(entry, { token: crypto.randomBytes(16), until: Date.now() + this.lock });
    reader.held.add(entry);
    reader.deliver(entry);
    return true;
  }

  // Returns false if the lock has been lost.
  settle(entry, token, outcome, reason) {
    if (entry.token !== token || !this.messages.has(entry.sequence)) return false;
    for (const reader of this.readers) reader.held.delete(entry);
    if (outcome === "accepted") this.namespace.record({ remove: this.path, sequence: entry.sequence });
    else if (outcome === "rejected") this.bury(entry, reason);
    else this.unlock(entry, outcome === "modified");
    return true;
  }

  bury(entry, reason) {
    this.namespace.record({ remove: this.path, sequence: entry.sequence, reason: reason ?? "Rejected" });
    this.dead?.dispatch();
  }

  unlock(entry, counts) {
    entry.token = undefined;
    entry.deliveries += counts;
    if (this.dead && entry.deliveries >= (this.settings.MaxDeliveryCount ?? 10)) this.bury(entry, "MaxDeliveryCountExceeded");
  }

  // A session's messages are free at once, and only a lost lock counts. Others stay locked until their time.
  leave(reader, counts = false) {
    this.readers = this.readers.filter((other) => other !== reader);
    this.waiting = this.waiting.filter((other) => other !== reader);
    if (this.hasSessions) for (const entry of reader.held) this.unlock(entry, counts);
    reader.held.clear();
  }

  renewSession(id, connection) {
    const reader = this.readers.find((one) => one.session === id && one.connection === connection);
    if (!reader) throw new Refusal(410, "The session's lock has expired", "com.microsoft:session-lock-lost");
    return (reader.until = Date.now() + this.lock);
  }

  renewMessage(token) {
    const entry = [...this.messages.values()].find((one) => one.token?.equals(token));
    if (!entry || this.hasSessions) throw new Refusal(410, "The lock has expired", "com.microsoft:message-lock-lost");
    return (entry.until = Date.now() + this.lock);
  }

  expire(now) {
    if (this.readers.length) this.lastUse = now;
    for (const waiter of this.waiting.filter((one) => one.until < now)) {
      waiter.end({ condition: "com.microsoft:timeout", description: "No session became available" });
    }
    for (const reader of this.readers.filter((one) => this.hasSessions && one.until < now)) {
      this.leave(reader, true);
      reader.end({ condition: "com.microsoft:session-lock-lost", description: "The session's lock has expired" });
    }
    if (!this.hasSessions && this.messages.size) {
      for (const entry of this.messages.values()) if (entry.token && entry.until < now) this.unlock(entry, true);
    }
    if (this.messages.size) this.dispatch();
  }
}

module.exports = { Store, milliseconds };
