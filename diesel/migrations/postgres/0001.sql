-- Times are microseconds since 1970 on the database's clock.

-- A build may use the tables if it knows every `needs`, so that a migration that only adds
-- something can leave older nodes running.
create table @version (version integer primary key, needs integer not null);

-- Committed messages that the transport has not confirmed. The relay's scan relies on CACHE 1.
create table @outbox (
    seq bigint generated always as identity (cache 1) primary key,
    at bigint not null default (date_part('epoch', statement_timestamp()) * 1000000)::bigint,
    lane smallint not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null
) with (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = off);

-- Outbox rows whose send failed. An active hold keeps the relay away from the row and its key.
create table @holds (
    seq bigint primary key,
    lane smallint not null,
    key text,
    active boolean not null,
    attempts integer not null,
    error text not null,
    since bigint not null,
    due_at bigint not null
);
create index on @holds (key);

create table @lanes (lane smallint primary key, owner uuid);
insert into @lanes (lane) select generate_series(0, 31);

-- kind: 0 immediate, 1 delayed, 2 recurring.
create table @sent (
    at bigint not null,
    seq bigint not null,
    kind smallint not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null
);
create index on @sent (kind, at);
create index on @sent (id);
create index on @sent (causation_id) where causation_id is not null;

create table @unrouted (
    seq bigint generated always as identity primary key,
    at bigint not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null
);
create index on @unrouted (at);
create index on @unrouted (id);

create table @delayed (
    seq bigint generated always as identity,
    due_at bigint not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null,
    primary key (id)
);
create index on @delayed (due_at, seq);

-- The message columns hold the template of each occurrence. next_at is null while it is paused,
-- and 0 until the scheduler has worked it out from changed_at.
create table @schedules (
    name text primary key,
    expression text not null,
    zone text not null,
    catch_up integer not null,
    deliver_to text,
    declaration uuid,
    declared_by text,
    edited boolean not null default false,
    paused boolean not null default false,
    triggers integer not null default 0,
    changed_at bigint not null,
    next_at bigint,
    last_at bigint,
    last_runs text,
    error text,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null
);
create index on @schedules (next_at);
create index on @schedules (triggers) where triggers > 0;

create table @flags (name text primary key);

-- A note says that an operator, not the handler, finished the message.
create table @processed (
    id uuid not null,
    subscription text not null,
    at bigint not null,
    dead boolean not null default false,
    note text,
    primary key (id, subscription)
);
create index on @processed (at) where not dead;

-- One row for each key that has waiting messages. It is their lock and their claim.
create table @queues (
    queue uuid primary key,
    subscription text not null,
    due_at bigint not null,
    owner uuid,
    suspect boolean not null default false
);
create index on @queues (subscription, due_at);

-- A queue runs in the order of (rank, seq). Only a schedule's occurrences have a rank above 0.
create table @waiting (
    seq bigint generated always as identity primary key,
    queue uuid not null,
    subscription text not null,
    rank bigint not null,
    since bigint not null,
    due_at bigint not null,
    attempts integer not null default 0,
    crashes integer not null default 0,
    alone_on uuid,
    error text,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null,
    unique (id, subscription)
);
create index on @waiting (queue, rank, seq);
create index on @waiting (seq) where error is not null;

-- A replay goes to the waiting table if `queue` is set, and otherwise to the outbox.
create table @dead (
    seq bigint generated always as identity primary key,
    at bigint not null,
    subscription text,
    queue uuid,
    attempts integer not null,
    error text not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null
);
create index on @dead (id);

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
    id uuid primary key,
    role text not null,
    service text not null,
    subscriptions text not null,
    started_at bigint not null,
    expires_at bigint not null,
    gone boolean not null default false
);

create table @samples (at bigint not null, sample text not null);
create index on @samples (at);

create table @actions (at bigint not null, actor text not null, action text not null);
create index on @actions (at);

-- Hash indexes are built on these two functions, so an upgrade does not change them.
create function @lane_of(key text, id uuid) returns smallint language sql immutable as $$
    select (coalesce(hashtext(key collate "C"), uuid_hash(id)) & 31)::smallint
$$;

-- A relay holds its lanes' locks only while it sleeps, so a busy one costs publishers no NOTIFY.
create function @wake(lane smallint) returns boolean language sql as $$
    select case when pg_try_advisory_xact_lock_shared({lock_class}, lane) then false
        else pg_notify('{channel}', lane::text) is not null end
$$;

-- A plan cached while the table was empty would otherwise scan it once it is large.
create function @is_held(wanted uuid) returns boolean language plpgsql stable
set enable_seqscan = off as $$
begin
    return exists (select 1 from @queues where queue = wanted);
end
$$;

create function @publish(
    type text, data text, key text default null, tenant text default null,
    correlation_id text default null, source text default current_database()
) returns uuid language plpgsql as $$
declare
    micros bigint := date_part('epoch', clock_timestamp()) * 1000000;
    id uuid := encode(set_bit(set_bit(overlay(uuid_send(gen_random_uuid())
        placing substring(int8send(micros / 1000) from 3) from 1 for 6), 52, 1), 53, 1), 'hex');
    lane smallint := @lane_of(key, id);
    payload bytea := convert_to(data::json::text, 'UTF8');
    fields text[] := array[key, tenant, coalesce(correlation_id, id::text), coalesce(source, '')];
    size bigint := octet_length(payload) + octet_length(type || array_to_string(fields, ''));
    fault text := case
        when type is null or octet_length(type) > 200
            or type !~ '^[^.*#>[:space:][:cntrl:]]+(\.[^.*#>[:space:][:cntrl:]]+)*$'
            then 'its type must be words joined by dots, at most 200 bytes, with no space, *, # or >'
        when payload is null then 'its data is null'
        when exists (select 1 from unnest(fields) field
            where field = '' or field ~ '[[:cntrl:]]' or octet_length(field) > 1024)
            then 'its key, tenant, correlation id and source must each be 1 to 1024 bytes, with no control character'
        when size > 950000 then format('it is %s bytes with its headers; the limit is 950000', size)
    end;
begin
    if fault is not null then
        raise invalid_parameter_value using
            message = format('could not publish %L: %s', left(type, 200), fault);
    end if;
    insert into @outbox (lane, id, time, type, source, key, tenant, correlation_id, payload)
    values (lane, id, micros, type, source, key, tenant, fields[3], payload);
    perform @wake(lane);
    return id;
end
$$;

create function @publish(
    type text, data json, key text default null, tenant text default null,
    correlation_id text default null, source text default current_database()
) returns uuid language sql as $$
    select @publish(type, data::text, key, tenant, correlation_id, source)
$$;

create function @publish(
    type text, data jsonb, key text default null, tenant text default null,
    correlation_id text default null, source text default current_database()
) returns uuid language sql as $$
    select @publish(type, data::text, key, tenant, correlation_id, source)
$$;

insert into @version (version, needs) values (1, 1);
