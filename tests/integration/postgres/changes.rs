//! No value, role, setting or migration breaks a write to a table whose changes are published.

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{
    Envelope, HandlerError, Idempotent, InMemory, Message, Origin, State, Subscription,
};
use serde_json::{Value, json};

use super::guest::as_role;
use crate::postgres::store::changes::{Order, orders, sent};
use crate::postgres::store::*;
use crate::{Step, ms, step};

fn current(message: &Message) -> Value {
    serde_json::from_slice::<Value>(message.payload()).unwrap()["current"].take()
}

async fn errors(world: &World) -> Vec<String> {
    world
        .database
        .query(world.database.sql("test", "select error from @dead order by seq"))
        .await
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn no_value_fails_the_write_and_what_cannot_be_sent_is_dead() {
    let world = World::new().await;
    world
        .run("create table @orders (id text primary key, body text, doc json, n int default 1)")
        .await;
    world.run("insert into @orders (id, body) values ('old', repeat('x', 17000000))").await;
    orders(&world).condition("10 / n > 0").install(&world.outbox).await.unwrap();
    world
        .run(
            r#"insert into @orders (id, body) values ('large', repeat('x', 480000));
            update @orders set n = 2 where id = 'large'; delete from @orders where id = 'old';
            insert into @orders (id) values (E'two\nlines'), (repeat('k', 2000)), ('');
            update @orders set n = 2 where id like 'two%';
            insert into @orders (id, doc) values ('nul', '"\u0000"'); insert into @orders (id, n) values ('zero', 0)"#,
        )
        .await;
    let keys: Vec<_> =
        sent(&world).await.iter().map(|one| one.key().map(|key| key.len())).collect();
    assert_eq!(keys.len(), 6);
    assert_eq!(
        [5, 71].map(|length| keys.iter().filter(|key| **key == Some(length)).count()),
        [2, 4]
    );
    let errors = errors(&world).await;
    assert_eq!(errors.len(), 3);
    for (error, cause) in
        errors.iter().zip(["the limit is 16777216", "Unicode escape", "division by zero"])
    {
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_through_migrations_with_the_same_key_and_names() {
    let world = World::new().await;
    world.run("create table @orders (id int primary key, status text, note text, shop text, secret text)").await;
    let triggers = orders(&world)
        .columns(&["id", "status", "note"])
        .tenant("shop")
        .condition("status <> 'draft'");
    triggers.install(&world.outbox).await.unwrap();
    // One session, whose plans outlive each migration.
    let mut conn = world.connect().await;
    for (sql, expected) in [
        ("insert into @orders values (1, 'a', 'n', 'acme')", json!({"id": 1, "status": "a", "note": "n"})),
        ("alter table @orders alter id type bigint; update @orders set status = 'b'", json!({"id": 1, "status": "b", "note": "n"})),
        ("alter table @orders rename id to number; alter table @orders rename status to state;
          alter table @orders rename shop to store; update @orders set secret = 's'; update @orders set state = 'c';
          insert into @orders values (2, 'draft')", json!({"id": 1, "status": "c", "note": "n"})),
        ("alter table @orders drop note; update @orders set state = 'd' where number = 1", json!({"id": 1, "status": "d", "note": null})),
        ("alter table @orders rename to purchases; delete from @purchases", Value::Null),
        ("insert into @purchases values (1, 'e', 'acme')", json!({"id": 1, "status": "e", "note": null})),
    ] {
        conn.batch_execute(&world.sql(sql)).await.unwrap();
        let sent = sent(&world).await;
        assert_eq!((sent.len(), errors(&world).await), (1, vec![]), "{sql}");
        assert_eq!((sent[0].key(), sent[0].tenant(), current(&sent[0])), (Some("1"), Some(&"acme".into()), expected));
    }
    world.run("alter table @purchases drop state; insert into @purchases values (3)").await;
    assert!(
        errors(&world).await[0].contains("insert of purchases: column \"status\" does not exist")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn whole_rows_and_partitions_go_on_after_the_key_is_renamed() {
    let world = World::new().await;
    world
        .run(
            "create table @orders (id int primary key, status text) partition by range (id);
            create table @low (status text, id int not null); alter table @orders attach partition @low for values from (0) to (9)",
        )
        .await;
    for _ in 0..2 {
        orders(&world).install(&world.outbox).await.unwrap();
    }
    world.run("alter table @orders rename id to number; insert into @orders values (1, 'a')").await;
    let sent = sent(&world).await;
    assert_eq!(
        (sent.len(), sent[0].key(), current(&sent[0])),
        (1, Some("1"), json!({"number": 1, "status": "a"}))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn another_roles_write_in_any_session_gives_one_key_and_the_same_values() {
    let (world, schema) = (World::new().await, ferrybox_tests::unique());
    let writer = as_role(&world, "writer").await;
    world
        .run(&format!(
            "create schema {schema}; grant usage on schema {schema} to public;
            create table {schema}.orders (at timestamptz, day date, code bytea, span interval, price float8, n int,
                primary key (at, day, code, span));
            grant all on {schema}.orders to public"
        ))
        .await;
    let triggers = ferrybox::TableChanges::of::<Order>(&format!("{schema}.orders"));
    triggers.condition(r"'a\b' <> '' -- a comment").install(&world.outbox).await.unwrap();
    writer
        .run(&format!(
            "insert into {schema}.orders values ('2026-01-02 03:04Z', '2026-01-02', 'a', '1 day', 0.1::float8 + 0.2::float8, 0)"
        ))
        .await;
    writer
        .run(&format!(
            "set timezone = 'Asia/Tokyo'; set datestyle = 'German'; set bytea_output = 'escape'; set search_path = '';
            set intervalstyle = 'iso_8601'; set extra_float_digits = -5; set standard_conforming_strings = off;
            update {schema}.orders set n = 1"
        ))
        .await;
    let sent = sent(&world).await;
    assert_eq!(sent.len(), 2);
    for message in &sent {
        assert_eq!(message.key(), Some(r"2026-01-02 03:04:00+00/2026-01-02/\x61/1 day"));
        assert!(
            String::from_utf8_lossy(message.payload()).contains("\"price\": 0.30000000000000004")
        );
        assert_eq!(
            (&current(message)["code"], &current(message)["span"]),
            (&json!(r"\x61"), &json!("1 day"))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn installing_again_takes_no_lock_and_the_first_time_holds_up_no_one() {
    let world = World::new().await;
    world.run("create table @orders (id int primary key, status text)").await;
    let mut open = world.connect().await;
    open.batch_execute(&world.sql("begin; insert into @orders values (1, 'a')")).await.unwrap();
    let others = async {
        let waiting =
            "select count(*) from pg_locks where relation = '@orders'::regclass and not granted";
        ferrybox_tests::eventually("it waits", async || world.number(waiting).await > 0).await;
        world.run("set lock_timeout = '4s'; insert into @orders values (2, 'b')").await;
        open.batch_execute("commit").await.unwrap();
    };
    let triggers = orders(&world);
    tokio::join!(triggers.install(&world.outbox), others).0.unwrap();

    open.batch_execute(&world.sql("begin; update @orders set status = 'c' where id = 1"))
        .await
        .unwrap();
    orders(&world).columns(&["status"]).install(&world.outbox).await.unwrap();
    open.batch_execute(&world.sql("commit; update @orders set status = 'd' where id = 1"))
        .await
        .unwrap();
    let sent: Vec<_> = sent(&world).await.iter().map(current).collect();
    assert_eq!(sent, [json!({"id": 1, "status": "c"}), json!({"status": "d"})]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_table_under_two_spellings_publishes_once_and_two_of_one_name_both_do() {
    let world = World::new().await;
    let changes = ferrybox::TableChanges::of::<Order>;
    for tenant in ["a", "b"] {
        let schema = format!("{}_{tenant}", world.database.namespace());
        world
            .run(&format!(
                "create schema {schema}; create table {schema}.orders (id text primary key)"
            ))
            .await;
        world.run(&format!("insert into {schema}.orders values ('old {tenant}')")).await;
        let node = world.at(&ferrybox_tests::with_option(
            &world.url,
            &format!("options=-csearch_path%3D{schema}"),
        ));
        for name in ["orders", &format!("{schema}.orders"), "orders"] {
            changes(name).publish_existing().install(&node.outbox).await.unwrap();
        }
    }
    world
        .run(&format!(
            "insert into {0}_a.orders values ('a'); insert into {0}_b.orders values ('b')",
            world.database.namespace()
        ))
        .await;
    let mut keys: Vec<_> =
        sent(&world).await.iter().map(|one| one.key().unwrap().to_owned()).collect();
    keys.sort();
    assert_eq!(keys, ["a", "b", "old a", "old b"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_inherits_the_origin_of_its_handler_or_its_request() {
    async fn writes(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        Ok(conn
            .batch_execute(&world.sql(&format!("insert into @orders values ({})", event.number)))
            .await?)
    }
    for shares in [false, true] {
        let world = World::new().await;
        world.run("create table @orders (id int primary key)").await;
        orders(&world).install(&world.outbox).await.unwrap();
        let tenants = [Some(r"o'b\ü"), None, Some("acme")];
        let event = |(number, tenant): (i64, Option<&str>)| match tenant {
            Some(tenant) => Envelope::new(step("k", number)).with_tenant(tenant),
            None => Envelope::new(step("k", number)),
        };
        let events: Vec<_> = (0..).zip(tenants).map(event).collect();
        world.publish(events.clone()).await;
        let subscription = match shares {
            true => {
                Subscription::new("x").on(Idempotent::new(writes).share_commits()).batch(3, ms(200))
            }
            false => Subscription::new("x").on(Idempotent::new(writes)),
        };
        let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
        let mut conn = world.connect().await;
        let request = conn.transaction(async |conn| {
            world.outbox.pass_origin(conn).await?;
            Ok::<_, ferrybox::WriteError>(
                conn.batch_execute(&world.sql("insert into @orders values (3)")).await?,
            )
        });
        Origin::new()
            .with_tenant("web")
            .with_correlation_id("request-7")
            .scope(request)
            .await
            .unwrap();
        ferrybox_tests::eventually("all have changed", async || world.rows("unrouted").await == 4)
            .await;
        let select = world.database.sql("test", "select {message} from @unrouted order by key");
        let changes: Vec<Message> = world.database.query(select).await.unwrap();
        for (change, event) in changes.iter().zip(&events) {
            assert_eq!(
                (change.tenant(), change.correlation_id()),
                (event.tenant(), event.correlation_id())
            );
            assert_eq!(change.causation_id(), Some(&*event.id().to_string()));
        }
        assert_eq!(
            (changes[3].tenant(), changes[3].correlation_id().as_str()),
            (Some(&"web".into()), "request-7")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_and_its_parent_cannot_both_have_the_trigger() {
    let world = World::new().await;
    world
        .run(
            "create table @orders (id int primary key, status text, found bool) partition by range (id);
            create table @low partition of @orders for values from (0) to (9)",
        )
        .await;
    let low = ferrybox::TableChanges::of::<Order>(&world.sql("@low").replace('"', ""));
    low.install(&world.outbox).await.unwrap();
    let all = orders(&world).columns(&["id"]).condition("found");
    assert!(
        all.install(&world.outbox)
            .await
            .unwrap_err()
            .to_string()
            .contains(".low, which has the trigger")
    );
    low.uninstall(&world.outbox).await.unwrap();
    all.install(&world.outbox).await.unwrap();
    for refused in [low.install(&world.outbox).await, low.uninstall(&world.outbox).await] {
        assert!(refused.unwrap_err().to_string().contains(".orders, which has the trigger"));
    }
    world.run("insert into @orders values (1, 'secret', true)").await;
    assert_eq!(sent(&world).await.iter().map(current).collect::<Vec<_>>(), [json!({"id": 1})]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writers_time_zone_does_not_decide_what_is_published() {
    let world = World::new().await;
    world.run("create table @orders (id int primary key, at timestamptz)").await;
    orders(&world).condition("at >= '2025-01-01'").install(&world.outbox).await.unwrap();
    world.run("set timezone = 'America/New_York'; insert into @orders values (1, '2025-01-01 02:00Z')").await;
    assert_eq!(sent(&world).await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_installer_sees_every_row_and_a_retired_one_can_be_replaced() {
    let world = World::new().await;
    let (installer, namespace) = (as_role(&world, "installer").await, world.database.namespace());
    as_role(&world, "heir").await;
    world
        .run(&format!(
            "grant usage, create on schema {namespace} to {namespace}_installer;
            grant select, insert, update, delete on all tables in schema {namespace} to {namespace}_installer"
        ))
        .await;
    installer
        .run(
            "create table @orders (id int primary key); insert into @orders values (1);
            alter table @orders enable row level security, force row level security",
        )
        .await;
    let triggers = orders(&world).publish_existing();
    assert!(
        triggers.install(&installer.outbox).await.unwrap_err().to_string().contains("would hide")
    );
    installer.run("alter table @orders no force row level security").await;
    triggers.install(&installer.outbox).await.unwrap();

    world.run(&format!("reassign owned by {namespace}_installer to {namespace}_heir")).await;
    let risks = world.admin.doctor().await.unwrap().findings;
    assert!(risks.iter().any(|one| one.risk.contains("_heir, who may not write")), "{risks:?}");
    triggers.install(&world.outbox).await.unwrap();
    world.run("insert into @orders values (2)").await;
    assert_eq!(sent(&world).await.len(), 2);
}
