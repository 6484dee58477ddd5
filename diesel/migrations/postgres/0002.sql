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

grant execute on function @outbox_life(), @start_outbox_life(), @outbox_top() to public;

-- Whoever could use a table can use the new ones that serve it.
do $$
declare
    granted record;
begin
    for granted in
        select distinct new_table, privilege_type,
            case when grantee = 0 then 'public' else grantee::regrole::text end as role
        from (values
            ('@handled_types', '@subscriptions'), ('@retention', '@nodes'), ('@reminders', '@delayed')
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

-- These have no primary key, so a publication would otherwise forbid deleting from them.
alter table @samples replica identity full;
alter table @actions replica identity full;
alter table @sent replica identity full;

insert into @version (version, needs) values (2, 1);
