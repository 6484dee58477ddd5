// The entities. Each lasting change is a line in a journal, so a killed server comes back with it.
const fs = require("node:fs");
const filters = require("./filters.cjs");
const { Refusal } = require("./refusal.cjs");
const { Store, milliseconds } = require("./store.cjs");

const DEAD = "/$deadletterqueue";

class Namespace {
  constructor(journal) {
    // By their paths in lower case: `{ kind, name, settings }`, and a `store`, `rules` or `subscriptions`.
    this.entities = new Map();
    this.sequence = 0;
    // The starts of the paths that the tests have asked to throttle.
    this.throttled = new Set();
    const lines = fs.existsSync(journal) ? fs.readFileSync(journal, "utf8").split("\n") : [];
    // The last line is empty, or was cut off before anything was confirmed.
    const torn = lines.pop();
    if (torn) fs.truncateSync(journal, fs.statSync(journal).size - Buffer.byteLength(torn));
    for (const line of lines) this.apply(JSON.parse(line));
    this.journal = fs.openSync(journal, "a");
  }

  record(change) {
    fs.writeSync(this.journal, `${JSON.stringify(change)}\n`);
    this.apply(change);
  }

  apply(change) {
    if (change.create) this.applyCreate(change);
    else if (change.delete) this.applyDelete(change.delete);
    else if (change.send) this.applySend(change);
    else if (change.remove) {
      const store = this.store(change.remove);
      const { sequence, session, bytes, time } = store.remove(change.sequence);
      if (change.reason) store.dead?.add({ sequence, session, bytes, time }, change.reason);
    } else {
      const { rules } = this.entities.get(change.rule);
      if (change.expression === undefined) rules.delete(change.name.toLowerCase());
      else rules.set(change.name.toLowerCase(), { ...change, test: filters.compile(change.expression) });
    }
  }

  applyCreate({ create: path, kind, name, settings }) {
    const entity = { path, kind, name, settings, seen: new Map(), rules: new Map(), subscriptions: new Set() };
    this.entities.set(path, entity);
    if (kind === "Topic") return;
    entity.store = new Store(this, path, settings);
    entity.store.dead = new Store(this, path + DEAD, { LockDuration: settings.LockDuration });
    if (kind === "Subscription") this.topicOf(path).subscriptions.add(entity);
  }

  applyDelete(path) {
    const entity = this.entities.get(path);
    for (const subscription of entity.subscriptions) this.applyDelete(subscription.path);
    if (entity.kind === "Subscription") this.topicOf(path).subscriptions.delete(entity);
    this.entities.delete(path);
    for (const store of entity.store ? [entity.store, entity.store.dead] : []) {
      store.messages.clear();
      for (const reader of [...store.readers, ...store.waiting]) {
        reader.held.clear();
        reader.end({ condition: "amqp:link:detach-forced", description: `${path} was deleted` });
      }
    }
  }

  applySend({ send: path, to, id, session, time, bytes }) {
    const message = { sequence: ++this.sequence, session, time, bytes: Buffer.from(bytes, "base64") };
    const { seen, settings } = this.entities.get(path);
    if (id !== undefined && settings.RequiresDuplicateDetection === "true") seen.set(id, time);
    for (const store of to.map((target) => this.store(target))) {
      if (store.hasSessions && session === undefined) store.dead.add(message, "Session id is null.");
      else store.add(message);
    }
  }

  topicOf(subscription) {
    return this.find(subscription.split("/subscriptions/")[0]);
  }

  find(path) {
    if (this.entities.has(path)) return this.entities.get(path);
    throw new Refusal(404, `The messaging entity '${path}' could not be found.`);
  }

  store(path) {
    const { store } = this.find(path.replace(DEAD, ""));
    if (!store) throw new Refusal(400, "A topic cannot be received from");
    return path.endsWith(DEAD) ? store.dead : store;
  }

  pace(path) {
    if ([...this.throttled].some((start) => path.startsWith(start))) {
      throw new Refusal(503, "The request was terminated because the namespace is being throttled. Error code : 50009.");
    }
  }

  bytesIn(entity) {
    const stores = [entity, ...entity.subscriptions].map((one) => one.store).filter(Boolean);
    return stores.reduce((sum, store) => sum + store.bytes + store.dead.bytes, 0);
  }

  // A copy is accepted and dropped, and so is what no rule matches.
  send(path, decoded, bytes) {
    this.pace(path);
    const entity = this.find(path);
    const [id, session] = [decoded.message_id?.toString(), decoded.group_id];
    if (id?.length > 128 || session?.length > 128) {
      throw new Refusal(400, "An id has 128 characters at most", "com.microsoft:argument-out-of-range");
    }
    if (entity.store?.hasSessions && session === undefined) throw new Refusal(400, "The SessionId was not set");
    if (this.bytesIn(entity) > (entity.settings.MaxSizeInMegabytes ?? 1024) * 2 ** 20) {
      throw new Refusal(403, `The maximum entity size has been reached or exceeded for ${path}`);
    }
    const window = milliseconds(entity.settings.DuplicateDetectionHistoryTimeWindow ?? "PT10M");
    if (entity.seen.get(id) > Date.now() - window) return;
    const matches = ({ rules }) => [...rules.values()].some((rule) => rule.test(decoded));
    const targets = entity.store ? [entity] : [...entity.subscriptions].filter(matches);
    const to = targets.map((target) => target.path);
    this.record({ send: path, to, id, session, time: Date.now(), bytes: bytes.toString("base64") });
    for (const { store } of targets) store.dispatch();
  }

  expire() {
    const now = Date.now();
    for (const { path, store, settings } of this.entities.values()) {
      store?.expire(now);
      store?.dead.expire(now);
      if (store && settings.AutoDeleteOnIdle && now - store.lastUse > milliseconds(settings.AutoDeleteOnIdle)) {
        this.record({ delete: path });
      }
    }
  }
}

module.exports = { Namespace };
