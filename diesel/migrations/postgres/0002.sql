-- It only adds, so nodes of version 1 go on working. It locks no table that a publisher writes.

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

-- The payload that a dead letter had before an action edited it, and after.
create table @originals (
    action uuid primary key,
    at bigint not null,
    id uuid not null,
    subscription text,
    payload bytea not null,
    edited bytea not null
);
create index on @originals (id);
create index on @originals (at);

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
            ('@originals', '@dead')
        ) pair (new_table, old_table)
        join pg_class old on old.oid = old_table::regclass,
        aclexplode(coalesce(relacl, acldefault('r', relowner)))
    loop
        execute format('grant %s on %s to %s', granted.privilege_type, granted.new_table, granted.role);
    end loop;
end
$$;

-- Tells a copy from another event with the same id. It is null in the rows of version 1.
alter table @processed add column fingerprint bigint;

-- It is null in the rows of version 1.
alter table @actions add column id uuid;

-- These have no primary key, so a publication would otherwise forbid deleting from them.
alter table @samples replica identity full;
alter table @actions replica identity full;
alter table @sent replica identity full;

insert into @version (version, needs) values (2, 1);
