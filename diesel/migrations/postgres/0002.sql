-- It only adds, so nodes of version 1 go on working. It locks no table that a publisher writes.
-- Those nodes lock the other tables in any order. So `migrate` commits at each marked line, and
-- holds one table at a time. The steps before the last can run twice.

-- Tells a copy from another event with the same id. It is null in the rows of version 1.
alter table @processed add column if not exists fingerprint bigint;
-- end of step

-- The tenant of the queue's first message. It is empty for none, and in the rows of version 1. The
-- collation keeps the planner from taking this index for the other one, or that for this.
alter table @queues add column if not exists first_tenant text collate "C" not null default '';
create index if not exists queues_subscription_first_tenant_due_at_idx
    on @queues (subscription collate "C", first_tenant, due_at);
-- end of step

alter table @subscriptions add column if not exists orders_within_tenant boolean not null default false;
-- end of step

-- A schedule's start, end and closed days, as JSON. Nodes of version 1 do not heed it.
alter table @schedules add column if not exists calendar text;
-- end of step

-- These three have no primary key, so a publication would otherwise forbid deleting from them.
alter table @samples replica identity full;
-- end of step

alter table @sent replica identity full;
-- end of step

alter table @actions replica identity full;
-- It is null in the rows of version 1.
alter table @actions add column if not exists id uuid;
-- end of step

-- The types that each subscription has had a handler for, on any node. A node that lacks one keeps
-- its messages for a node that has it. `dropped` says that the program has given the type up.
create table @handled_types (
    subscription text not null,
    pattern text not null,
    version bigint not null,
    seen_at bigint not null,
    dropped boolean not null,
    primary key (subscription, pattern, version)
);

-- How long each service wants the history kept, and each subscription its ids. `swept_to` is the
-- time before which a subscription has no ids left.
create table @retention (
    what text not null,
    stated_by text not null,
    keep bigint not null,
    renew_by bigint not null,
    swept_to bigint not null default 0,
    primary key (what, stated_by, keep)
);

-- The delayed message that a reminder's name stands for.
create table @reminders (name text primary key, id uuid not null, due_at bigint not null);
create index on @reminders (due_at);

-- A message's first failed attempt in slot 0, and its latest in the others. The relay's have an
-- empty subscription.
create table @failures (
    id uuid not null,
    subscription text not null,
    slot integer not null,
    number bigint not null,
    at bigint not null,
    error text not null,
    primary key (id, subscription, slot)
);
create index on @failures (at);

-- When each subscription's handlers last succeeded and failed, or 0. The samples may be newer.
create table @outcomes (subscription text primary key, succeeded_at bigint not null, failed_at bigint not null);

-- The samples again, two minutes in one, for a day.
create table @trends (id uuid primary key, at bigint not null, sample text not null);
create index on @trends (at);

-- What handlers know to be sensitive in a type, whoever publishes it.
create table @sensitive_fields (type text not null, names text not null, primary key (type, names));

-- The messages that each logged action changed.
create table @acted_on (
    action uuid not null,
    number bigint not null,
    at bigint not null,
    id uuid not null,
    primary key (action, number)
);
create index on @acted_on (id);
create index on @acted_on (at);

-- The payload that a dead letter had before an action edited it, and after. `masked` names its sensitive fields.
create table @originals (
    action uuid primary key,
    at bigint not null,
    id uuid not null,
    subscription text,
    type text not null,
    masked text,
    payload bytea not null,
    edited bytea not null
);
create index on @originals (id);
create index on @originals (at);

-- A saga's instances. `instance` is a digest of the saga, the tenant and the id. `status` is the state's
-- label, or 'unstarted', 'done' or 'aborted'. The retention of those three counts from `spent_at`.
create table @sagas (
    instance uuid primary key,
    saga text not null,
    tenant text,
    id text not null,
    status text not null,
    since bigint not null,
    spent_at bigint,
    correlation_id text not null,
    state_name text not null,
    state_version bigint not null,
    masked text,
    state bytea not null,
    notes text not null
);
create index on @sagas (saga, status, since, instance);
create index on @sagas (spent_at) where spent_at is not null;

-- The messages that an instance keeps for later.
create table @saga_messages (
    instance uuid not null,
    number bigint not null,
    due_at bigint not null,
    id uuid not null, time bigint not null, type text not null, source text not null,
    key text, tenant text, correlation_id text not null, causation_id text, attributes text,
    payload bytea not null,
    primary key (instance, number)
);

-- What a subscription's calls have used of its rate, and each tenant's of theirs. The row for the whole
-- subscription has an empty `scope`, and is the lock on both tables. A tenant's is its id after a slash.
create table @rates (
    subscription text not null,
    scope text not null,
    paid_until bigint not null,
    primary key (subscription, scope)
);

-- Each node's calls in progress under a limit, as JSON.
create table @permits (
    subscription text not null,
    node uuid not null,
    calls text not null,
    primary key (subscription, node)
);

-- An empty subscription stands for all of them.
create table @paused_tenants (
    subscription text not null,
    tenant text not null,
    since bigint not null,
    primary key (subscription, tenant)
);

-- Being unlogged, it is empty after a crash and on a promoted standby.
create unlogged table @server_life (
    only_row boolean primary key default true,
    token uuid not null default gen_random_uuid()
);

-- Stays the same for as long as a number in the outbox means the same row.
create function @outbox_life() returns bigint language plpgsql stable
security definer set search_path = pg_catalog, pg_temp as $$
begin
    if pg_is_in_recovery() then
        raise read_only_sql_transaction using message = 'the server is a standby';
    end if;
    return hashtextextended(concat_ws(' ',
        (select token from @server_life), date_part('epoch', pg_postmaster_start_time())::bigint,
        pg_relation_filenode('@outbox'), pg_relation_filenode('@outbox_seq_seq')), 0);
end
$$;

create function @start_outbox_life() returns bigint language sql
security definer set search_path = pg_catalog, pg_temp as $$
    insert into @server_life default values on conflict do nothing;
    select @outbox_life();
$$;

-- The last number drawn. A relay's role needs no right to the sequence for it.
create function @outbox_top() returns bigint language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    return (select last_value - (not is_called)::int from @outbox_seq_seq);
end
$$;

-- The tables whose changes are published. `columns` has the number that each name had, which a
-- rename keeps. A restore does not keep it, and gives the table another id.
create table @captures (
    name text primary key,
    table_name text not null,
    event_type text not null,
    table_id oid,
    columns text
);

-- The rest of two select lists, which give a row `r` the columns that it had at the installation.
create function @lost_columns(capture text, out renamed text, out dropped text)
language sql stable as $$
    select coalesce(string_agg(format(', r.%I as %I', attname, key), '') filter (where not attisdropped), ''),
        coalesce(string_agg(format(', null::text as %I', key), '') filter (where attisdropped), '')
    from @captures, json_each_text(columns::json), pg_attribute
    where name = capture and attrelid = table_id and attnum = value::int
        and exists (select 1 from pg_trigger where tgrelid = table_id and tgname = name)
        and not exists (select 1 from pg_attribute where attrelid = table_id and attname = key)
$$;

-- A value as the same text in every session.
create function @key_part(value anyelement) returns text language plpgsql stable
set timezone = 'UTC' set datestyle = 'ISO' set intervalstyle = 'postgres'
set extra_float_digits = 1 set bytea_output = 'hex' set lc_monetary = 'C' as $$
begin
    return coalesce(value::text, '');
end
$$;

-- A key that cannot be sent is replaced by its digest.
create function @usable_key(key text) returns text language sql stable as $$
    select case when octet_length(convert_to(key, 'UTF8')) not between 1 and 1024 or key ~ '[[:cntrl:]]'
        then 'sha256:' || encode(sha256(convert_to(key, 'UTF8')), 'hex') else key end
$$;

-- Unlike `publish`, it refuses nothing: a change that has a fault is a dead letter.
create function @store_change(
    type text, source text, payload bytea, key text, tenant text, attributes text, fault text
) returns void language plpgsql as $$
declare
    micros bigint := date_part('epoch', clock_timestamp()) * 1000000;
    id uuid := encode(set_bit(set_bit(overlay(uuid_send(gen_random_uuid())
        placing substring(int8send(micros / 1000) from 3) from 1 for 6), 52, 1), 53, 1), 'hex');
    lane smallint := @lane_of(key, id);
    correlation_id text := coalesce(nullif(current_setting('ferrybox.correlation_id', true), ''), id::text);
    causation_id text := nullif(current_setting('ferrybox.causation_id', true), '');
begin
    if fault is null and octet_length(payload) > 16777216 then
        fault := format('it is %s bytes; the limit is 16777216', octet_length(payload));
    end if;
    if fault is null then
        insert into @outbox (lane, id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload)
        values (lane, id, micros, type, source, key, nullif(tenant, ''), correlation_id, causation_id, attributes, payload);
        perform @wake(lane);
    else
        insert into @dead (at, attempts, error, id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload)
        values (micros, 0, left('could not publish the change: ' || fault, 500), id, micros, type, source,
            key, nullif(tenant, ''), correlation_id, causation_id, attributes, coalesce(payload, 'null'));
    end if;
end
$$;

-- `publish` with all that a message can have. New parameters on that one would make its calls ambiguous.
create function @publish_message(
    type text, data anycompatible, key text default null, tenant text default null,
    correlation_id text default null, source text default current_database(), id uuid default null,
    version bigint default 1, headers jsonb default null, causation_id text default null,
    traceparent text default null, tracestate text default null, destination text default null,
    due_at timestamptz default null, expires_at timestamptz default null, command boolean default false
) returns uuid language plpgsql as $$
#variable_conflict use_variable
declare
    micros bigint := date_part('epoch', clock_timestamp()) * 1000000;
    chosen uuid := coalesce(id, encode(set_bit(set_bit(overlay(uuid_send(gen_random_uuid())
        placing substring(int8send(micros / 1000) from 3) from 1 for 6), 52, 1), 53, 1), 'hex')::uuid);
    lane smallint := @lane_of(key, chosen);
    payload bytea := convert_to(data::text::json::text, 'UTF8');
    fields text[] := array[key, tenant, coalesce(correlation_id, chosen::text), coalesce(source, current_database()), causation_id];
    given jsonb := coalesce(headers, '{}');
    attributes jsonb;
    header_bytes bigint;
    fault text := case
        when type is null or octet_length(type) > 200
            or type !~ '^[^.*#>[:space:][:cntrl:]]+(\.[^.*#>[:space:][:cntrl:]]+)*$'
            or type ~ '[\u0080-\u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]'
            then 'its type must be words joined by dots, at most 200 bytes, with no space, *, # or >'
        when payload is null then 'its data is null'
        when exists (select 1 from unnest(fields) field
            where field = '' or field ~ '[[:cntrl:]]' or octet_length(field) > 1024)
            then 'its key, tenant, source, correlation id and causation id must each be 1 to 1024 bytes, with no control character'
        when version not between 1 and 2147483647 then 'its version must be from 1 to 2147483647'
        when octet_length(destination) not between 1 and 200 then 'its destination must be 1 to 200 bytes'
        when traceparent !~ '^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}($|-)' then 'its traceparent is not of the W3C form'
        when due_at not between '0001-01-02' and '9999-12-30' or expires_at not between '0001-01-02' and '9999-12-30'
            then 'its due time and expiry must be in the years 1 to 9999'
        when jsonb_typeof(given) <> 'object' then 'its headers must be a JSON object'
    end;
begin
    if fault is null then
        select case
            when name !~ '^[a-z0-9._-]{1,64}$' then format('the header name %L is not 1 to 64 lower-case letters, digits, -, _ and .', name)
            when name ~ '^(ferry.*|specversion|id|type|source|time|data|tenantid|correlationid|causationid|partitionkey|datacontenttype|dataversion|traceparent|tracestate)$'
                or name ~ '^(ce-|ce_|cloudevents_|content-type|data_base64|nats-|x-(acquired-count|bound-from|death|delay|delivery-|first-death-|last-death-|opt-|received-from|shovelled|stream-))'
                then format('the header name %L is reserved', name)
            when jsonb_typeof(value) <> 'string' then format('its header %L is not a string', name)
            when name ~ '[._-]' and value #>> '{}' ~ '^\s|\s$' then format('its header %L starts or ends with a space', name)
        end into fault from jsonb_each(given) header (name, value) order by 1 nulls last limit 1;
    end if;
    if fault is null then
        attributes := given || jsonb_strip_nulls(jsonb_build_object(
            'dataversion', nullif(version, 1)::text, 'traceparent', traceparent, 'tracestate', tracestate,
            'ferrydestination', destination, 'ferrycommand', case when command then 'true' end,
            'ferryexpires', to_char(expires_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')));
        select octet_length(type || array_to_string(fields, '')) + coalesce(sum(octet_length(name || value)), 0), case
            when count(*) > 128 then 'it has more than 128 headers'
            when bool_or(value ~ '[[:cntrl:]]') then 'a header, its destination or its trace context has a control character'
        end into header_bytes, fault from jsonb_each_text(attributes) header (name, value);
        fault := coalesce(fault, case
            when header_bytes > 16384 then format('its headers are %s bytes; the limit is 16384', header_bytes)
            when header_bytes + octet_length(payload) > 950000
                then format('it is %s bytes with its headers; the limit is 950000', header_bytes + octet_length(payload))
        end);
    end if;
    if fault is null and due_at is null then
        insert into @outbox (lane, id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload)
        values (lane, chosen, micros, type, fields[4], key, tenant, fields[3], causation_id, nullif(attributes, '{}')::text, payload);
        perform @wake(lane);
    elsif fault is null then
        insert into @delayed (due_at, id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload)
        values (ceil(extract(epoch from due_at) * 1000000), chosen, micros, type, fields[4], key, tenant, fields[3],
            causation_id, nullif(attributes, '{}')::text, payload)
        on conflict do nothing;
        if not found then
            select 'a delayed event of another type or tenant has its id' into fault from @delayed known
            where known.id = chosen and (known.type <> type or known.tenant is distinct from tenant);
        elsif due_at < clock_timestamp() + interval '2 seconds' and current_setting('max_prepared_transactions') = '0' then
            perform pg_notify('{channel}', 'due');
        end if;
    end if;
    if fault is not null then
        raise invalid_parameter_value using message = format('could not publish %L: %s', left(type, 200), fault);
    end if;
    return chosen;
end
$$;

grant execute on function @outbox_life(), @start_outbox_life(), @outbox_top(), @lost_columns(text),
    @key_part(anyelement), @usable_key(text), @store_change(text, text, bytea, text, text, text, text) to public;

-- Whoever could use a table can use the new ones that serve it.
do $$
declare
    granted record;
begin
    for granted in
        select distinct new_table, privilege_type,
            case when grantee = 0 then 'public' else grantee::regrole::text end as role
        from (values
            ('@handled_types', '@subscriptions'), ('@retention', '@nodes'), ('@reminders', '@delayed'),
            ('@captures', '@schedules'), ('@failures', '@nodes'), ('@outcomes', '@nodes'),
            ('@sensitive_fields', '@nodes'), ('@trends', '@samples'), ('@acted_on', '@actions'),
            ('@originals', '@dead'), ('@sagas', '@waiting'), ('@saga_messages', '@waiting'),
            ('@rates', '@queues'), ('@permits', '@queues'), ('@paused_tenants', '@subscriptions')
        ) pair (new_table, old_table)
        join pg_class old on old.oid = old_table::regclass,
        aclexplode(coalesce(relacl, acldefault('r', relowner)))
    loop
        execute format('grant %s on %s to %s', granted.privilege_type, granted.new_table, granted.role);
    end loop;
end
$$;

insert into @version (version, needs) values (2, 1);
