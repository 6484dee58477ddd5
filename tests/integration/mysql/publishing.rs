//! Publishing in the user's own session.

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{ErrorKind, WriteError};

use super::{is_running, login, value};
use crate::mysql::store::changes::sent;
use crate::mysql::store::*;
use crate::scripted::Scripted;
use crate::{ms, step};

const LEVELS: [&str; 4] = ["read uncommitted", "read committed", "repeatable read", "serializable"];

#[tokio::test(flavor = "multi_thread")]
async fn an_open_publisher_at_any_level_holds_up_no_other_publisher_and_no_relay() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.node().relay(broker.clone())).await;
    let outbox = world.outbox.clone().allow_outside_transaction();
    let mut open = Vec::new();
    for level in LEVELS {
        let mut conn = world.connect().await;
        let begin = format!(
            "set innodb_lock_wait_timeout = 1; set transaction isolation level {level}; begin"
        );
        conn.batch_execute(&begin).await.unwrap();
        outbox.publish(&mut conn, step(level, 0)).await.unwrap();
        outbox.publish_all(&mut conn, [step(level, 1), step(level, 2)]).await.unwrap();
        outbox.publish_later(&mut conn, ms(1), step(format!("{level} later"), 0)).await.unwrap();
        open.push(conn);
        // Their numbers lie on both sides of the open ones.
        world.publish(rounds(200, 1)).await;
        outbox.publish_later(&mut world.connect().await, ms(1), step("soon", 0)).await.unwrap();
        ferrybox_tests::eventually("they are sent", async || broker.count() == 201 * open.len())
            .await;
        world.drained().await;
    }
    for conn in &mut open {
        conn.batch_execute("commit").await.unwrap();
    }
    ferrybox_tests::eventually("all are sent", async || broker.count() == 205 * open.len()).await;
    assert!(LEVELS.iter().all(|level| broker.of(level) == [0, 1, 2]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_in_the_middle_of_its_delete_holds_up_no_publisher() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    world.publish(rounds(50, 1)).await;
    // The relay locks the earlier rows, and then waits for the last.
    let mut obstacle = world.connect().await;
    let lock = "begin; select seq from @outbox where seq = 50 for update";
    obstacle.batch_execute(&world.sql(lock)).await.unwrap();
    let relay = world.relay(broker.clone()).configure(|settings| settings.retention.sent = None);
    let _relay = start(relay).await;
    is_running(&world, "delete o").await;
    for level in LEVELS {
        let mut conn = world.connect().await;
        let set = format!(
            "set innodb_lock_wait_timeout = 1; set session transaction isolation level {level}"
        );
        conn.batch_execute(&set).await.unwrap();
        conn.transaction(async |conn| world.outbox.publish_all(conn, rounds(2, 1)).await)
            .await
            .unwrap();
    }
    obstacle.batch_execute("commit").await.unwrap();
    world.drained().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_leaves_the_last_insert_id_as_it_was() {
    let world = World::new().await;
    world
        .run("create table @orders (id bigint auto_increment primary key) auto_increment = 70")
        .await;
    let (outbox, mut conn) = (&world.outbox, world.connect().await);
    crate::mysql::store::changes::orders(&world).install(outbox).await.unwrap();
    let publish = async |conn: &mut Conn| {
        conn.batch_execute(&world.sql("insert into @orders values ()")).await?;
        outbox.publish(conn, step("k", 0)).await?;
        outbox.publish_all(conn, rounds(3, 1)).await?;
        outbox.publish_later(conn, ms(1000), step("k", 1)).await?;
        conn.batch_execute(&world.sql("call @publish('a', '1', null, null, null)")).await?;
        Ok::<_, WriteError>(value(conn, "last_insert_id()").await)
    };
    assert_eq!(conn.transaction(publish).await.unwrap(), 70);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_the_server_has_ended_publishes_nothing() {
    let world = World::new().await;
    // The second is what a swallowed deadlock leaves behind.
    for ending in ["create table @made (n bigint)", "rollback"] {
        let publish = async |conn: &mut Conn| {
            conn.batch_execute(&world.sql(ending)).await?;
            world.outbox.publish(conn, step("k", 0)).await
        };
        let error = world.connect().await.transaction(publish).await.unwrap_err();
        assert!(error.to_string().contains("the transaction has ended"), "{error}");
    }
    assert_eq!(world.rows("outbox").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_sql_publishes_under_any_mode_or_character_set_and_refuses_mistakes() {
    let world = World::new().await;
    world.run(r#"begin; call @publish('test.step', '{"key":"gone","number":0}', 'k', null, null); rollback"#).await;
    world
        .run(
            r#"set sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES', time_zone = '+09:00';
            call @publish('test.größe', '{"a":"日本😀"}', 'Ké', 'acme', 'c')"#,
        )
        .await;
    for (arguments, named) in [
        ("'a b', '1', null, null, null", "its type"),
        ("null, '1', null, null, null", "its type"),
        ("'a', '{', null, null, null", "not JSON"),
        ("'a', '1', '', null, null", "its key"),
        ("'a', '1', repeat('k', 1025), null, null", "its key"),
        ("'a', json_quote(repeat('x', 1000000)), null, null, null", "the limit is"),
    ] {
        let call = world.sql(&format!("call @publish({arguments})"));
        let error = world.connect().await.batch_execute(&call).await.unwrap_err();
        assert!(error.to_string().contains(named), "{error}");
    }
    let [message] = &sent(&world).await[..] else { panic!("not one") };
    assert_eq!((message.event_type(), message.key()), ("test.größe", Some("Ké")));
    assert_eq!(message.payload(), r#"{"a":"日本😀"}"#);
    assert!(message.time().duration_until(ferrybox::jiff::Timestamp::now()).as_hours() == 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_documented_rights_are_enough_and_a_missing_one_is_named() {
    let world = World::new().await;
    let publish = async |login: &World| {
        let mut conn = login.connect().await;
        conn.transaction(async |conn| {
            login.outbox.publish(conn, step("k", 0)).await?;
            login.outbox.publish_all(conn, rounds(2, 1)).await?;
            Ok::<_, WriteError>(
                conn.batch_execute(&world.sql("call @publish('a', '1', null, null, null)")).await?,
            )
        })
        .await
    };
    let error = publish(&login(&world, &["insert on @outbox"]).await).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
    publish(&login(&world, &["execute on *", "insert on @outbox"]).await).await.unwrap();

    let worker = login(&world, &["select, insert, update, delete, execute on *"]).await;
    worker.database.migrate().await.unwrap();
    let service = worker.service(ferrybox::InMemory::new());
    let _service = start(service.subscribe("x", ferrybox::Idempotent::new(note))).await;
    world.effects_reach(3).await;
    assert!(worker.admin.doctor().await.unwrap().findings.is_empty());
    login(&world, &["select on *"]).await.admin.status().await.unwrap();
}
