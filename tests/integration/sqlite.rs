//! What only SQLite's one writer brings.

use diesel::sql_types::BigInt;
use diesel_async::{RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{
    Context, Database, Envelope, HandlerError, Idempotent, InMemory, RetryPolicy, State,
    Subscription,
};
use ferrybox_tests::eventually;

use super::store::*;
use crate::{Step, step};

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_read_and_then_write_one_file_without_spending_attempts() {
    async fn count(
        _: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let read = diesel::dsl::sql::<BigInt>(&world.sql("(select count(*) from @effects)"));
        let before: i64 = diesel::select(read).get_result(conn).await?;
        world.note(conn, context.subscription(), &step("count", before)).await
    }
    let world = World::new().await;
    let subscription =
        |name| Subscription::new(name).on(Idempotent::new(count)).retry(RetryPolicy::none());
    let node = |name| start(world.node().service(InMemory::new()).subscription(subscription(name)));
    let _nodes = (node("a").await, node("b").await);
    world.publish(rounds(10, 15)).await;
    world.drained().await;
    assert_eq!(
        (
            world.number("select count(distinct number) from @effects").await,
            world.rows("dead").await
        ),
        (300, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_write_costs_no_healthy_node_its_lease() {
    let world = World::new().await;
    let node =
        || start(world.node().service(InMemory::new()).subscribe("x", Idempotent::new(note)));
    let _nodes = (node().await, node().await);
    let mut writer = world.connect().await;
    writer.batch_execute("begin immediate").await.unwrap();
    let long_expired = "select count(*) from @nodes where expires_at + 3000000 < {lease_now}";
    eventually("every lease has long run out", async || world.number(long_expired).await == 4)
        .await;
    writer.batch_execute("commit").await.unwrap();
    let renewed = "select count(*) from @nodes where expires_at > {lease_now}";
    eventually("all are renewed", async || world.number(renewed).await == 4).await;
    world.publish([step("k", 0)]).await;
    world.drained().await;
    assert_eq!((world.rows("nodes").await, world.rows("effects").await), (4, 1));
}

#[test]
fn a_location_that_cannot_work_is_refused_with_the_reason() {
    let error = |url| Database::new(url).unwrap_err().to_string();
    assert!(error(":memory:").contains("use a file"));
    assert!(error("oracle://app:hunter2@db/shop").ends_with(
        "neither a postgres://, mysql:// or mariadb:// URL nor the path of a SQLite file"
    ));
    assert!(error("postgres://app:hunter2@db/shop?schema=a").ends_with("unknown option `schema`"));
    assert!(
        error("postgres://db/shop?sslmode=always").contains("`sslmode` (or PGSSLMODE) must be")
    );
    assert!(
        Database::builder()
            .namespace("a\"b")
            .url("x.sqlite")
            .unwrap_err()
            .to_string()
            .contains("namespace")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_immediate_transaction_that_reads_first_never_fails_beside_a_relay() {
    let world = World::new().await;
    let _relay = start(world.node().relay(crate::scripted::Scripted::reliable())).await;
    let mut conn = world.connect().await;
    for number in 0..300 {
        let publishing = conn.immediate_transaction(async |conn| {
            conn.batch_execute(
                &world.sql("select * from @effects; update @effects set number = 1"),
            )
            .await?;
            world.outbox.publish(conn, step("k", number)).await
        });
        publishing.await.unwrap();
    }
    world.drained().await;
    assert_eq!(world.rows("sent").await, 300);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_risks_in_the_file_and_changes_nothing() {
    let risks = async |world: &World| {
        let found = world.admin.doctor().await.unwrap().findings;
        found.iter().map(|one| format!("{}: {}", one.code, one.risk)).collect::<Vec<_>>().join("\n")
    };
    let world = World::unmigrated();
    world.run("create table @orders (id integer primary key, status text)").await;
    let before = std::fs::read(&world.url).unwrap();
    assert!(risks(&world).await.starts_with("migration: ferrybox has not used this file"));
    assert_eq!(std::fs::read(&world.url).unwrap(), before);
    let world = world.migrated().await;
    super::store::changes::orders(&world).install(&world.outbox).await.unwrap();
    assert_eq!(risks(&world).await, "");

    world.run("drop table @orders; create table @orders (id integer primary key)").await;
    assert!(risks(&world).await.ends_with("its triggers are gone"));
    world.run("drop table @orders; insert into @effects (label) values (zeroblob(280000000)); delete from @effects").await;
    let found = risks(&world).await;
    assert!(
        found.starts_with("old-transaction: the write-ahead log") && found.contains("\nbloat: "),
        "{found}"
    );
    world
        .database
        .query::<()>(world.database.sql("test", "pragma synchronous = off"))
        .await
        .unwrap();
    assert!(risks(&world).await.contains("durability: synchronous"));
}
