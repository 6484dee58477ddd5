-- Version 1 had no MySQL. The tables mean what they do on PostgreSQL, whose scripts describe them.
--
-- Each statement commits by itself, so each can be run again, and the version comes last.
-- All text is binary, because every collation takes some two of 'a', 'A', 'a ' and 'á' for one.
-- No index but a primary key is unique, because a look for a duplicate there locks a gap.

create table if not exists @version (version integer primary key, needs integer not null) engine = InnoDB;

create table if not exists @outbox (
    seq bigint auto_increment primary key,
    at bigint not null default (timestampdiff(microsecond, '1970-01-01', utc_timestamp(6))),
    lane smallint not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null
) engine = InnoDB;

create table if not exists @holds (
    seq bigint primary key,
    lane smallint not null,
    `key` varbinary(1024),
    active boolean not null,
    attempts integer not null,
    error blob not null,
    since bigint not null,
    due_at bigint not null,
    index by_key (`key`)
) engine = InnoDB;

create table if not exists @lanes (lane smallint primary key, owner binary(16)) engine = InnoDB;
insert ignore into @lanes (lane) values
    (0), (1), (2), (3), (4), (5), (6), (7), (8), (9), (10), (11), (12), (13), (14), (15),
    (16), (17), (18), (19), (20), (21), (22), (23), (24), (25), (26), (27), (28), (29), (30), (31);

create table if not exists @sent (
    at bigint not null,
    seq bigint not null,
    kind smallint not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    primary key (kind, at, seq),
    index by_id (id),
    index by_causation_id (causation_id(36))
) engine = InnoDB;

create table if not exists @unrouted (
    seq bigint auto_increment primary key,
    at bigint not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    index by_at (at),
    index by_id (id)
) engine = InnoDB;

-- A row with no type stands in for a missing one while a transaction cancels or moves that.
create table if not exists @delayed (
    seq bigint auto_increment,
    due_at bigint not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    primary key (id),
    index by_seq (seq),
    index by_due_at (due_at, seq)
) engine = InnoDB;

create table if not exists @reminders (
    name varbinary(1024) primary key,
    id binary(16) not null,
    due_at bigint not null,
    index by_due_at (due_at)
) engine = InnoDB;

create table if not exists @schedules (
    name varbinary(255) primary key,
    expression blob not null,
    zone blob not null,
    catch_up integer not null,
    deliver_to varbinary(255),
    declaration binary(16),
    declared_by blob,
    edited boolean not null default false,
    paused boolean not null default false,
    triggers integer not null default 0,
    changed_at bigint not null,
    next_at bigint,
    last_at bigint,
    last_runs blob,
    error blob,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    index by_next_at (next_at),
    index by_triggers (triggers)
) engine = InnoDB;

-- Whoever has locked the row 'delays' has the turn to publish delayed messages.
create table if not exists @flags (name varbinary(1024) primary key) engine = InnoDB;
insert ignore into @flags (name) values ('delays');

create table if not exists @processed (
    id binary(16) not null,
    subscription varbinary(255) not null,
    at bigint not null,
    dead boolean not null default false,
    note blob,
    fingerprint bigint,
    primary key (id, subscription),
    index by_at (at)
) engine = InnoDB;

create table if not exists @queues (
    queue binary(16) primary key,
    subscription varbinary(255) not null,
    due_at bigint not null,
    owner binary(16),
    suspect boolean not null default false,
    index by_subscription (subscription, due_at)
) engine = InnoDB;

create table if not exists @waiting (
    seq bigint auto_increment,
    queue binary(16) not null,
    subscription varbinary(255) not null,
    `rank` bigint not null,
    since bigint not null,
    due_at bigint not null,
    attempts integer not null default 0,
    crashes integer not null default 0,
    alone_on binary(16),
    error blob,
    has_failed boolean as (error is not null) stored,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    primary key (id, subscription),
    index by_seq (seq),
    index by_queue (queue, `rank`, seq),
    index failed (has_failed, seq)
) engine = InnoDB;

create table if not exists @dead (
    seq bigint auto_increment primary key,
    at bigint not null,
    subscription varbinary(255),
    queue binary(16),
    attempts integer not null,
    error blob not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    index by_id (id)
) engine = InnoDB;

create table if not exists @subscriptions (
    name varbinary(255) primary key,
    queue_group blob not null,
    service blob not null,
    patterns mediumblob not null,
    source blob,
    ordered boolean not null,
    in_process boolean not null,
    has_inbox boolean not null,
    paused boolean not null default false
) engine = InnoDB;

create table if not exists @handled_types (
    subscription varbinary(255) not null,
    pattern varbinary(1024) not null,
    version bigint not null,
    seen_at bigint not null,
    dropped boolean not null,
    primary key (subscription, pattern, version)
) engine = InnoDB;

create table if not exists @nodes (
    id binary(16) primary key,
    role varbinary(255) not null,
    service blob not null,
    subscriptions mediumblob not null,
    started_at bigint not null,
    expires_at bigint not null,
    gone boolean not null default false
) engine = InnoDB;

create table if not exists @retention (
    what varbinary(255) not null,
    stated_by varbinary(1024) not null,
    keep bigint not null,
    renew_by bigint not null,
    swept_to bigint not null default 0,
    primary key (what, stated_by, keep)
) engine = InnoDB;

create table if not exists @failures (
    id binary(16) not null,
    subscription varbinary(255) not null,
    slot integer not null,
    number bigint not null,
    at bigint not null,
    error blob not null,
    primary key (id, subscription, slot),
    index by_at (at)
) engine = InnoDB;

create table if not exists @outcomes (
    subscription varbinary(255) primary key,
    succeeded_at bigint not null,
    failed_at bigint not null
) engine = InnoDB;

create table if not exists @samples (
    seq bigint auto_increment primary key,
    at bigint not null,
    sample mediumblob not null,
    index by_at (at)
) engine = InnoDB;

create table if not exists @trends (
    id binary(16) primary key,
    at bigint not null,
    sample mediumblob not null,
    index by_at (at)
) engine = InnoDB;

create table if not exists @sensitive_fields (
    type varbinary(255) not null,
    names blob not null,
    digest varbinary(64) not null default '',
    primary key (type, digest)
) engine = InnoDB;

create table if not exists @actions (
    seq bigint auto_increment primary key,
    at bigint not null,
    actor blob not null,
    action blob not null,
    id binary(16),
    index by_at (at)
) engine = InnoDB;

create table if not exists @acted_on (
    action binary(16) not null,
    number bigint not null,
    at bigint not null,
    id binary(16) not null,
    primary key (action, number),
    index by_id (id),
    index by_at (at)
) engine = InnoDB;

create table if not exists @originals (
    action binary(16) primary key,
    at bigint not null,
    id binary(16) not null,
    subscription varbinary(255),
    payload longblob not null,
    edited longblob not null,
    index by_id (id),
    index by_at (at)
) engine = InnoDB;

-- Only the triggers of this `generation` publish; it is empty until the first ones do.
create table if not exists @captures (
    name varbinary(64) primary key,
    table_name varbinary(255) not null,
    event_type varbinary(255) not null,
    generation varbinary(16) not null default '',
    definition varbinary(64) not null default ''
) engine = InnoDB;

-- These are procedures, because with a binary log it takes SUPER to create a function.
drop procedure if exists @lock;
create procedure @lock(number bigint, seconds integer) sql security invoker
begin
    if coalesce(get_lock(sha2(concat(database(), ' ', number), 256), seconds), 0) <> 1 then
        signal sqlstate 'HY000' set message_text = 'Lock wait timeout exceeded; another handler has the key';
    end if;
end;

-- After a deadlock or DDL, each statement commits by itself, and leaves no savepoint behind.
drop procedure if exists @check_transaction;
create procedure @check_transaction() sql security invoker
begin
    declare exit handler for 1305 signal sqlstate '25000' set message_text =
        'the transaction has ended, by a deadlock or by DDL, so nothing would tie the event to your writes';
    savepoint ferrybox_check;
    release savepoint ferrybox_check;
end;

-- It leaves the caller's last_insert_id() as it was.
drop procedure if exists @store;
create procedure @store(
    new_at bigint, new_id binary(16), new_time bigint, new_type blob, new_source blob, new_key blob,
    new_tenant blob, new_correlation_id blob, new_causation_id blob, new_attributes mediumblob,
    new_payload longblob
) sql security invoker
begin
    declare callers_id bigint unsigned default last_insert_id();
    insert into @outbox (at, lane, id, time, type, source, `key`, tenant, correlation_id, causation_id, attributes, payload)
    values (new_at, crc32(coalesce(new_key, new_id)) & 31, new_id, new_time, new_type, new_source, new_key,
        new_tenant, new_correlation_id, new_causation_id, new_attributes, new_payload);
    do last_insert_id(callers_id);
end;

-- A UUID of version 7, and its text.
drop procedure if exists @new_id;
create procedure @new_id(micros bigint, out id binary(16), out written varbinary(36)) sql security invoker
begin
    declare digits char(32) character set ascii default lower(concat(lpad(hex(micros div 1000), 12, '0'),
        '7', substr(hex(random_bytes(2)), 2), '8', substr(hex(random_bytes(8)), 2)));
    set id = unhex(digits);
    set written = concat_ws('-', left(digits, 8), substr(digits, 9, 4), substr(digits, 13, 4),
        substr(digits, 17, 4), substr(digits, 21));
end;

drop procedure if exists @publish;
create procedure @publish(
    event_type text character set utf8mb4, data longtext character set utf8mb4,
    event_key text character set utf8mb4, tenant text character set utf8mb4,
    correlation_id text character set utf8mb4
) sql security invoker
begin
    declare micros bigint default timestampdiff(microsecond, '1970-01-01', utc_timestamp(6));
    declare id binary(16);
    declare written varbinary(36);
    declare size bigint default length(data) + length(concat_ws('', event_type, event_key, tenant, correlation_id));
    declare fault varchar(128) character set utf8mb4 default case
        when event_type is null or length(event_type) > 200 or event_type regexp '[[:space:][:cntrl:]]'
            or event_type not regexp '^[^.*#>]+([.][^.*#>]+)*$'
            then 'could not publish: its type must be words joined by dots, at most 200 bytes, with no space, *, # or >'
        when data is null or not json_valid(data) then 'could not publish: its data is not JSON'
        when length(event_key) not between 1 and 1024 or length(tenant) not between 1 and 1024
            or length(correlation_id) not between 1 and 1024
            or concat_ws('', event_key, tenant, correlation_id) regexp '[[:cntrl:]]'
            then 'could not publish: its key, tenant and correlation id must each be null, or 1 to 1024 bytes with no control character'
        when size > 949900 then concat('could not publish: it is ', size, ' bytes; the limit is 949900')
    end;
    if fault is not null then
        signal sqlstate '22023' set message_text = fault;
    end if;
    call @new_id(micros, id, written);
    call @store(micros, id, micros, event_type, database(), event_key, tenant,
        coalesce(cast(correlation_id as binary), written), null, null, data);
end;

-- Unlike `publish`, it refuses nothing: a change that has a fault is a dead letter.
drop procedure if exists @store_change;
create procedure @store_change(
    new_type blob, new_source blob, new_payload longblob, new_key longblob, new_tenant longblob,
    new_attributes blob, fault blob
) sql security invoker
begin
    declare micros bigint default timestampdiff(microsecond, '1970-01-01', utc_timestamp(6));
    declare new_id binary(16);
    declare written varbinary(36);
    call @new_id(micros, new_id, written);
    if fault is null and length(new_payload) > 8388608 then
        set fault = concat('it is ', length(new_payload), ' bytes; the limit is 8388608');
    end if;
    if fault is null then
        call @store(micros, new_id, micros, new_type, new_source, new_key, nullif(left(new_tenant, 4096), ''),
            coalesce(nullif(cast(@_ferrybox_correlation_id as binary), ''), written),
            nullif(cast(@_ferrybox_causation_id as binary), ''), new_attributes, new_payload);
    else
        insert into @dead (at, attempts, error, id, time, type, source, `key`, tenant, correlation_id, attributes, payload)
        values (micros, 0, concat('could not publish the change: ', left(fault, 500)), new_id, micros, new_type,
            new_source, new_key, nullif(left(new_tenant, 4096), ''), written, new_attributes, coalesce(new_payload, 'null'));
    end if;
end;

insert ignore into @version (version, needs) values (2, 2);
