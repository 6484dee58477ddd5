-- Times are microseconds since 1970 on the database's clock.

-- A build may use the tables if it knows every `needs`, so that a migration that only adds
-- something can leave older nodes running.
create table @version (version integer primary key, needs integer not null);

-- Committed messages that the transport has not confirmed. AUTOINCREMENT never reuses a number,
-- which the relay's scan relies on.
create table @outbox (
    seq integer primary key autoincrement,
    at integer not null default (cast(round((julianday('now') - 2440587.5) * 86400000) as integer) * 1000),
    lane integer not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null
);

-- Outbox rows whose send failed. An active hold keeps the relay away from the row and its key.
create table @holds (
    seq integer primary key,
    lane integer not null,
    key text,
    active boolean not null,
    attempts integer not null,
    error text not null,
    since integer not null,
    due_at integer not null
);
create index @holds_by_key on @holds (key);

create table @lanes (lane integer primary key, owner blob);
-- SQLite has one writer, so more lanes would gain nothing.
insert into @lanes (lane) values (0);

-- kind: 0 immediate, 1 delayed, 2 recurring.
create table @sent (
    at integer not null,
    seq integer not null,
    kind integer not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null
);
create index @sent_by_kind on @sent (kind, at);
create index @sent_by_id on @sent (id);
create index @sent_by_causation_id on @sent (causation_id) where causation_id is not null;

create table @unrouted (
    seq integer primary key autoincrement,
    at integer not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null
);
create index @unrouted_by_at on @unrouted (at);
create index @unrouted_by_id on @unrouted (id);

create table @delayed (
    seq integer primary key,
    due_at integer not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null,
    unique (id)
);
create index @delayed_by_due_at on @delayed (due_at, seq);

-- The message columns hold the template of each occurrence. next_at is null while it is paused,
-- and 0 until the scheduler has worked it out from changed_at.
create table @schedules (
    name text primary key,
    expression text not null,
    zone text not null,
    catch_up integer not null,
    deliver_to text,
    declaration blob,
    declared_by text,
    edited boolean not null default false,
    paused boolean not null default false,
    triggers integer not null default 0,
    changed_at integer not null,
    next_at integer,
    last_at integer,
    last_runs text,
    error text,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null
);
create index @schedules_by_next_at on @schedules (next_at);
create index @schedules_by_triggers on @schedules (triggers) where triggers > 0;

create table @flags (name text primary key);

-- A note says that an operator, not the handler, finished the message.
create table @processed (
    id blob not null,
    subscription text not null,
    at integer not null,
    dead boolean not null default false,
    note text,
    primary key (id, subscription)
);
create index @processed_by_at on @processed (at) where not dead;

-- One row for each key that has waiting messages. It is their lock and their claim.
create table @queues (
    queue blob primary key,
    subscription text not null,
    due_at integer not null,
    owner blob,
    suspect boolean not null default false
);
create index @queues_by_subscription on @queues (subscription, due_at);

-- A queue runs in the order of (rank, seq). Only a schedule's occurrences have a rank above 0.
create table @waiting (
    seq integer primary key autoincrement,
    queue blob not null,
    subscription text not null,
    rank integer not null,
    since integer not null,
    due_at integer not null,
    attempts integer not null default 0,
    crashes integer not null default 0,
    alone_on blob,
    error text,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null,
    unique (id, subscription)
);
create index @waiting_by_queue on @waiting (queue, rank, seq);
create index @waiting_failed on @waiting (seq) where error is not null;

-- A replay goes to the waiting table if `queue` is set, and otherwise to the outbox.
create table @dead (
    seq integer primary key autoincrement,
    at integer not null,
    subscription text,
    queue blob,
    attempts integer not null,
    error text not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null
);
create index @dead_by_id on @dead (id);

create table @subscriptions (
    name text primary key,
    queue_group text not null,
    service text not null,
    patterns text not null,
    source text,
    ordered boolean not null,
    in_process boolean not null,
    has_inbox boolean not null,
    paused boolean not null default false
);

create table @nodes (
    id blob primary key,
    role text not null,
    service text not null,
    subscriptions text not null,
    started_at integer not null,
    expires_at integer not null,
    gone boolean not null default false
);

create table @samples (at integer not null, sample text not null);
create index @samples_by_at on @samples (at);

create table @actions (at integer not null, actor text not null, action text not null);
create index @actions_by_at on @actions (at);

insert into @version (version, needs) values (1, 1);
