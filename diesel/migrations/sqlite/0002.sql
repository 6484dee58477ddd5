-- It only adds, so nodes of version 1 go on working.

-- The types that each subscription has had a handler for, on any node. A node that lacks one keeps
-- its messages for a node that has it. `dropped` says that the program has given the type up.
create table @handled_types (
    subscription text not null,
    pattern text not null,
    version integer not null,
    seen_at integer not null,
    dropped boolean not null,
    primary key (subscription, pattern, version)
);

-- How long each service wants the history kept, and each subscription its ids. `swept_to` is the
-- time before which a subscription has no ids left.
create table @retention (
    what text not null,
    stated_by text not null,
    keep integer not null,
    renew_by integer not null,
    swept_to integer not null default 0,
    primary key (what, stated_by, keep)
);

-- The delayed message that a reminder's name stands for.
create table @reminders (name text primary key, id blob not null, due_at integer not null);
create index @reminders_by_due_at on @reminders (due_at);

-- The tables whose changes are published.
create table @captures (name text primary key, table_name text not null, event_type text not null);

-- A message's first failed attempt in slot 0, and its latest in the others. The relay's have an
-- empty subscription.
create table @failures (
    id blob not null,
    subscription text not null,
    slot integer not null,
    number integer not null,
    at integer not null,
    error text not null,
    primary key (id, subscription, slot)
);
create index @failures_by_at on @failures (at);

-- When each subscription's handlers last succeeded and failed, or 0. The samples may be newer.
create table @outcomes (subscription text primary key, succeeded_at integer not null, failed_at integer not null);

-- The samples again, two minutes in one, for a day.
create table @trends (id blob primary key, at integer not null, sample text not null);
create index @trends_by_at on @trends (at);

-- What handlers know to be sensitive in a type, whoever publishes it.
create table @sensitive_fields (type text not null, names text not null, primary key (type, names));

-- The messages that each logged action changed.
create table @acted_on (
    action blob not null,
    number integer not null,
    at integer not null,
    id blob not null,
    primary key (action, number)
);
create index @acted_on_by_id on @acted_on (id);
create index @acted_on_by_at on @acted_on (at);

-- The payload that a dead letter had before an action edited it, and after. `masked` names its sensitive fields.
create table @originals (
    action blob primary key,
    at integer not null,
    id blob not null,
    subscription text,
    type text not null,
    masked text,
    payload blob not null,
    edited blob not null
);
create index @originals_by_id on @originals (id);
create index @originals_by_at on @originals (at);

-- A saga's instances. `instance` is a digest of the saga, the tenant and the id. `status` is the state's
-- label, or 'unstarted', 'done' or 'aborted'. The retention of those three counts from `spent_at`.
create table @sagas (
    instance blob primary key,
    saga text not null,
    tenant text,
    id text not null,
    status text not null,
    since integer not null,
    spent_at integer,
    correlation_id text not null,
    state_name text not null,
    state_version integer not null,
    masked text,
    state blob not null,
    notes text not null
);
create index @sagas_by_status on @sagas (saga, status, since, instance);
create index @sagas_by_spent_at on @sagas (spent_at) where spent_at is not null;

-- The messages that an instance keeps for later.
create table @saga_messages (
    instance blob not null,
    number integer not null,
    due_at integer not null,
    id blob not null, time integer not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload blob not null,
    primary key (instance, number)
);

-- It is null in the rows of version 1.
alter table @actions add column id blob;

-- Tells a copy from another event with the same id. It is null in the rows of version 1.
alter table @processed add column fingerprint integer;

-- What a subscription's calls have used of its rate, and each tenant's of theirs. The row for the whole
-- subscription has an empty `scope`, and is the lock on both tables. A tenant's is its id after a slash.
create table @rates (
    subscription text not null,
    scope text not null,
    paid_until integer not null,
    primary key (subscription, scope)
);

-- Each node's calls in progress under a limit, as JSON.
create table @permits (
    subscription text not null,
    node blob not null,
    calls text not null,
    primary key (subscription, node)
);

-- An empty subscription stands for all of them.
create table @paused_tenants (
    subscription text not null,
    tenant text not null,
    since integer not null,
    primary key (subscription, tenant)
);

-- The tenant of the queue's first message. It is empty for none, and in the rows of version 1.
alter table @queues add column first_tenant text not null default '';
create index @queues_by_tenant on @queues (subscription, first_tenant, due_at);

alter table @subscriptions add column orders_within_tenant boolean not null default false;

-- A schedule's start, end and closed days, as JSON. Nodes of version 1 do not heed it.
alter table @schedules add column calendar text;

insert into @version (version, needs) values (2, 1);
