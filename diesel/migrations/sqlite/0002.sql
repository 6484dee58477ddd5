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

-- Tells a copy from another event with the same id. It is null in the rows of version 1.
alter table @processed add column fingerprint integer;

insert into @version (version, needs) values (2, 1);
