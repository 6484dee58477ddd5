//! Triggers that name their columns, and are replaced one at a time.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Idempotent, InMemory};
use serde_json::{Value, json};

use super::login;
use crate::mysql::store::changes::{orders, sent};
use crate::mysql::store::*;
use crate::step;

async fn with_orders(columns: &str) -> World {
    let world = World::new().await;
    world.run(&format!("create table @orders (id bigint primary key, {columns})")).await;
    orders(&world).install(&world.outbox).await.unwrap();
    world
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_is_the_same_in_every_session_and_a_writer_needs_no_rights() {
    let world = with_orders(
        "at timestamp(6) null, raw varbinary(9), flag bit(1), old text character set latin1, sum decimal(9, 2), doc json",
    )
    .await;
    login(&world, &["insert on @orders"])
        .await
        .run(r#"set time_zone = '+09:00', sql_mode = 'ANSI';
            insert into @orders values (1, '2026-01-01 09:00:00.5', x'00ff', 1, 'é', 1.5, '{"a": [1]}')"#)
        .await;
    let change: Value = serde_json::from_slice(sent(&world).await[0].payload()).unwrap();
    let expected = json!({
        "id": 1, "at": "2026-01-01T00:00:00.500000Z", "raw": "00ff", "flag": 1, "old": "é", "sum": 1.5, "doc": {"a": [1]}
    });
    assert_eq!(change["current"], expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_goes_on_after_its_column_is_dropped_or_renamed() {
    let world = with_orders("status text, note text").await;
    world.run("alter table @orders drop column note; insert into @orders values (1, 'a')").await;
    assert!(world.the_dead().await.1.contains("note"));
    world.run("alter table @orders rename column status to state").await;
    orders(&world).install(&world.outbox).await.unwrap();
    world.run("insert into @orders values (2, 'b')").await;
    assert_eq!((sent(&world).await.len(), world.rows("dead").await), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn replacing_the_triggers_under_a_writer_publishes_each_change_once() {
    let world = with_orders("status text").await;
    let (mut conn, mut written) = (world.connect().await, 0);
    let writing = async {
        while world.number("select generation <> '00006' from @captures").await == 1 {
            written += 1;
            conn.batch_execute(&world.sql(&format!("insert into @orders values ({written}, 'a')")))
                .await
                .unwrap();
        }
    };
    let replacing = async {
        for round in 1..=6 {
            orders(&world)
                .condition(&format!("id > -{round}"))
                .install(&world.outbox)
                .await
                .unwrap();
        }
    };
    tokio::join!(writing, replacing);
    assert_eq!(world.rows("outbox").await, written);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handlers_change_has_its_messages_origin() {
    let world = World::new().await;
    let triggers = ferrybox::TableChanges::of::<changes::Order>(&world.sql("@effects"));
    triggers.install(&world.outbox).await.unwrap();
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world
        .publish([ferrybox::Envelope::new(step("k", 0))
            .with_tenant("acme")
            .with_correlation_id("c")])
        .await;
    let inherited = "select count(*) from @unrouted where tenant = 'acme' and correlation_id = 'c' and causation_id is not null";
    ferrybox_tests::eventually("it is published", async || world.rows("unrouted").await == 1).await;
    assert_eq!(world.number(inherited).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn odd_numbers_and_shapes_make_exact_json() {
    let world = with_orders(
        "padded int(5) zerofill, y year, f float, place point, name text character set utf8mb4",
    )
    .await;
    world.run("insert into @orders values (1, 42, 0, 123456.75, point(1, 2), 'é😀'); update @orders set f = 123456.875").await;
    let change: Value = serde_json::from_slice(sent(&world).await[1].payload()).unwrap();
    let expected = json!({ "id": 1, "padded": 42, "y": 0, "f": 123456.875, "place": "POINT(1 2)", "name": "é😀" });
    assert_eq!(change["current"], expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_is_too_large_spoils_no_later_change() {
    let world = with_orders("note longtext").await;
    // In JSON, each of these bytes takes six.
    let large = "insert into @orders values (1, repeat(char(1), LIMIT div 5))";
    let large = world.sql(large).replace("LIMIT", "@@max_allowed_packet");
    let mut conn = world.connect().await;
    conn.batch_execute(&large).await.unwrap();
    let rest = "insert into @orders values (2, 'a'); update @orders set id = id + 10; update @orders set note = 'b' where id = 12";
    conn.batch_execute(&world.sql(rest)).await.unwrap();
    let note = |message: &ferrybox::Message| {
        serde_json::from_slice::<Value>(message.payload()).unwrap()["current"]["note"].take()
    };
    let mut notes: Vec<_> = sent(&world).await.iter().map(note).collect();
    notes.sort_by_key(Value::to_string);
    assert_eq!((notes, world.rows("dead").await), (vec![json!("a"), json!("a"), json!("b")], 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn installing_again_mends_triggers_whose_login_is_gone() {
    let world = World::new().await;
    world.run("create table @orders (id bigint primary key)").await;
    let installer = login(&world, &["all on *.*"]).await;
    orders(&world).install(&installer.outbox).await.unwrap();
    let name = installer.url.split([':', '/']).nth(3).unwrap();
    world.run(&format!("revoke all, grant option from {name}")).await;
    orders(&world).install(&world.outbox).await.unwrap();
    world.run("insert into @orders values (1)").await;
    assert_eq!(world.rows("outbox").await, 1);
}
