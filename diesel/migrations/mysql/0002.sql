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
    calendar blob,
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
    first_tenant varbinary(1024) not null default '',
    index by_subscription (subscription, due_at),
    index by_tenant (subscription, first_tenant, due_at)
) engine = InnoDB;

create table if not exists @rates (
    subscription varbinary(255) not null,
    scope varbinary(1025) not null,
    paid_until bigint not null,
    primary key (subscription, scope)
) engine = InnoDB;

create table if not exists @permits (
    subscription varbinary(255) not null,
    node binary(16) not null,
    calls mediumblob not null,
    primary key (subscription, node)
) engine = InnoDB;

create table if not exists @paused_tenants (
    subscription varbinary(255) not null,
    tenant varbinary(1024) not null,
    since bigint not null,
    primary key (subscription, tenant)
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
    orders_within_tenant boolean not null default false,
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

create table if not exists @sagas (
    instance binary(16) primary key,
    saga varbinary(255) not null,
    tenant blob,
    id blob not null,
    status varbinary(255) not null,
    since bigint not null,
    spent_at bigint,
    correlation_id blob not null,
    state_name blob not null,
    state_version bigint not null,
    masked blob,
    state longblob not null,
    notes mediumblob not null,
    index by_status (saga, status, since, instance),
    index by_spent_at (spent_at)
) engine = InnoDB;

create table if not exists @saga_messages (
    instance binary(16) not null,
    number bigint not null,
    due_at bigint not null,
    id binary(16) not null, time bigint not null, type blob not null, source blob not null,
    `key` blob, tenant blob, correlation_id blob not null, causation_id blob, attributes mediumblob,
    payload longblob not null,
    primary key (instance, number)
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
    type blob not null,
    masked mediumblob,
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

-- Says what is wrong with a JSON object of headers, if anything. Ours may have reserved names.
drop procedure if exists @check_headers;
create procedure @check_headers(
    headers longtext character set utf8mb4, are_ours boolean, out size bigint,
    inout fault varchar(128) character set utf8mb4
) sql security invoker
begin
    declare place integer default 0;
    declare name, value longtext character set utf8mb4 collate utf8mb4_bin;
    set size = 0;
    if json_length(headers) > 128 then
        set fault = coalesce(fault, 'it has more than 128 headers');
    end if;
    while fault is null and place < json_length(headers) do
        set name = json_unquote(json_extract(json_keys(headers), concat('$[', place, ']')));
        if name regexp '[^a-z0-9._-]' or length(name) not between 1 and 64 then
            set fault = concat('the header name ', left(name, 30), ' is not 1 to 64 lower-case letters, digits, -, _ and .');
        elseif name regexp '^(ce-|ce_|cloudevents_|content-type|data_base64|nats-|x-(acquired-count|bound-from|death|delay|delivery-|first-death-|last-death-|opt-|received-from|shovelled|stream-))'
            or not are_ours and name regexp '^(ferry.*|specversion|id|type|source|time|data|tenantid|correlationid|causationid|partitionkey|datacontenttype|dataversion|traceparent|tracestate)$' then
            set fault = concat('the header name ', name, ' is reserved');
        else
            set value = json_extract(headers, concat('$."', name, '"'));
            if json_type(value) <> 'STRING' or json_unquote(value) regexp '[[:cntrl:]]' then
                set fault = concat(name, ' is not a string, or has a control character');
            elseif name regexp '[._-]' and json_unquote(value) regexp '^[[:space:]]|[[:space:]]$' then
                set fault = concat(name, ' starts or ends with a space');
            end if;
            set size = size + length(name) + length(json_unquote(value));
        end if;
        set place = place + 1;
    end while;
end;

-- `publish` with all that a message can have. A procedure has no optional parameters, so they are JSON.
drop procedure if exists @publish_message;
create procedure @publish_message(
    event_type text character set utf8mb4, data longtext character set utf8mb4, options longtext character set utf8mb4
) sql security invoker
begin
    declare micros bigint default timestampdiff(microsecond, '1970-01-01', utc_timestamp(6));
    declare callers_id bigint unsigned default last_insert_id();
    -- Merging leaves out what is null.
    declare given longtext character set utf8mb4 default json_merge_patch('{}', if(json_valid(options), options, '{}'));
    declare event_key text character set utf8mb4 default json_unquote(json_extract(given, '$.key'));
    declare event_tenant text character set utf8mb4 default json_unquote(json_extract(given, '$.tenant'));
    declare correlation text character set utf8mb4 default json_unquote(json_extract(given, '$.correlation_id'));
    declare causation text character set utf8mb4 default json_unquote(json_extract(given, '$.causation_id'));
    declare origin text character set utf8mb4 default coalesce(json_unquote(json_extract(given, '$.source')), database());
    declare written text character set utf8mb4 default lower(json_unquote(json_extract(given, '$.id')));
    declare version text character set utf8mb4 default json_unquote(json_extract(given, '$.version'));
    declare trace text character set utf8mb4 default json_unquote(json_extract(given, '$.traceparent'));
    declare destination text character set utf8mb4 default json_unquote(json_extract(given, '$.destination'));
    declare due text character set utf8mb4 default json_unquote(json_extract(given, '$.due_at'));
    declare expiry text character set utf8mb4 default json_unquote(json_extract(given, '$.expires_at'));
    declare headers longtext character set utf8mb4 default coalesce(json_unquote(json_extract(given, '$.headers')), '{}');
    declare command text character set utf8mb4 default json_unquote(json_extract(given, '$.command'));
    declare unknown longtext character set utf8mb4 default json_keys(json_remove(given, '$.key', '$.tenant', '$.correlation_id',
        '$.causation_id', '$.source', '$.id', '$.version', '$.headers', '$.traceparent', '$.tracestate', '$.destination', '$.due_at',
        '$.expires_at', '$.command'));
    declare time_form text character set utf8mb4 default '^(19[7-9][0-9]|[2-8][0-9]{3})-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])[ T]([01][0-9]|2[0-3])(:[0-5][0-9]){2}([.][0-9]{1,6})?(Z|[+]00:00)?$';
    declare event_id binary(16);
    declare size bigint;
    declare fault varchar(128) character set utf8mb4 default case
        when event_type is null or length(event_type) > 200 or event_type regexp '[[:space:][:cntrl:]]'
            or event_type not regexp '^[^.*#>]+([.][^.*#>]+)*$'
            then 'its type must be words joined by dots, at most 200 bytes, with no space, *, # or >'
        when data is null or not json_valid(data) then 'its data is not JSON'
        when not json_valid(options) or json_type(given) <> 'OBJECT' or not json_valid(headers)
            then 'its options and its headers must each be a JSON object'
        when json_type(headers) <> 'OBJECT' then 'its headers must be a JSON object'
        when json_length(unknown) > 0 then left(concat('it has an unknown option: ', unknown), 100)
        when json_type(json_extract(given, '$.key')) in ('OBJECT', 'ARRAY', 'BOOLEAN')
            or json_type(json_extract(given, '$.tenant')) in ('OBJECT', 'ARRAY', 'BOOLEAN')
            then 'its key and tenant must each be a string or a number'
        when command not in ('true', 'false', '1', '0') then 'its command must be true or false'
        when length(event_key) not between 1 and 1024 or length(event_tenant) not between 1 and 1024
            or length(correlation) not between 1 and 1024 or length(causation) not between 1 and 1024
            or length(origin) not between 1 and 1024
            or concat_ws('', event_key, event_tenant, correlation, causation, origin) regexp '[[:cntrl:]]'
            then 'its key, tenant, source, correlation and causation id must be 1 to 1024 bytes with no control character'
        when written not regexp '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' then 'its id is not a UUID'
        when version not regexp '^[1-9][0-9]{0,9}$' then 'its version must be from 1 to 2147483647'
        when cast(version as unsigned) > 2147483647 then 'its version must be from 1 to 2147483647'
        when length(destination) not between 1 and 200 then 'its destination must be 1 to 200 bytes'
        when trace not regexp '^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}($|-)' then 'its traceparent is not of the W3C form'
        when due not regexp time_form or expiry not regexp time_form then 'its due time and expiry must be in UTC, from 1970 to 8999, as 2030-01-31 09:00:00'
    end;
    if fault is null then
        call @check_headers(headers, false, size, fault);
    end if;
    if fault is null then
        set headers = json_merge_patch(headers, json_object(
            'dataversion', nullif(version, '1'), 'traceparent', trace, 'tracestate', json_unquote(json_extract(given, '$.tracestate')),
            'ferrydestination', destination,
            'ferrycommand', if(command in ('true', '1'), 'true', null),
            'ferryexpires', date_format(cast(replace(replace(expiry, '+00:00', ''), 'Z', '') as datetime(6)), '%Y-%m-%dT%H:%i:%s.%fZ')));
        call @check_headers(headers, true, size, fault);
        set size = size + length(concat_ws('', event_type, event_key, event_tenant, origin, causation)) + coalesce(length(correlation), 36);
        set fault = coalesce(fault, case
            when size > 16384 then concat('its headers are ', size, ' bytes; the limit is 16384')
            when size + length(data) > 950000 then concat('it is ', size + length(data), ' bytes with its headers; the limit is 950000')
        end);
    end if;
    if fault is null then
        set event_id = unhex(replace(written, '-', '')), headers = if(json_length(headers) = 0, null, headers);
        if written is null then
            call @new_id(micros, event_id, written);
        end if;
        set correlation = coalesce(correlation, written);
        if due is null then
            call @store(micros, event_id, micros, event_type, origin, event_key, event_tenant, correlation, causation, headers, data);
        else
            insert into @delayed (due_at, id, time, type, source, `key`, tenant, correlation_id, causation_id, attributes, payload)
            values (timestampdiff(microsecond, '1970-01-01', cast(replace(replace(due, '+00:00', ''), 'Z', '') as datetime(6))), event_id, micros,
                event_type, origin, event_key, event_tenant, correlation, causation, headers, data)
            on duplicate key update due_at = due_at;
            do last_insert_id(callers_id);
            -- The row is locked by now, so this read locks nothing new.
            select if(type = cast(event_type as binary) and tenant <=> cast(event_tenant as binary), null,
                'a delayed event of another type or tenant has its id') into fault from @delayed where id = event_id for update;
        end if;
    end if;
    if fault is not null then
        set fault = left(concat('could not publish: ', fault), 128);
        signal sqlstate '22023' set message_text = fault;
    end if;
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
