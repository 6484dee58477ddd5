//! Publishing in a transaction of sqlx or SeaORM, on each database.

use ferrybox::sea_orm::{DatabaseConnection, DbErr, TransactionTrait};
use ferrybox::sqlx::{self, MySqlPool, PgPool, SqlitePool};
use ferrybox::{Amendment, Message, Schedule};
use ferrybox_tests::eventually;

use crate::scripted::Scripted;
use crate::sqlx::store::{World, rounds, settings, start};
use crate::{ms, step};

const HOUR: std::time::Duration = ms(3_600_000);

macro_rules! every_call {
    ($($name:ident: $database:ident, $connect:expr;)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            let (world, broker) = (crate::$database::store::World::new().await, Scripted::reliable());
            let (outbox, pool) = (&world.outbox, $connect(&world.url).await);

            let mut undone = pool.begin().await.unwrap();
            outbox.publish(&mut undone, step("k", -1)).await.unwrap();
            outbox.publish_later(&mut undone, ms(1), step("k", -2)).await.unwrap();
            undone.rollback().await.unwrap();

            let mut tx = pool.begin().await.unwrap();
            let odd = Message::raw("test.größe", b"\0\xff".as_slice())
                .with_key("{日本, '\"\\")
                .with_header("note", "é")
                .with_version(3);
            outbox.publish(&mut tx, odd.clone()).await.unwrap();
            outbox.publish_all(&mut tx, [odd.clone(), odd.clone()]).await.unwrap();
            outbox.publish(&mut tx, step("k", 0)).await.unwrap();
            outbox.publish_all(&mut tx, (1..1200).map(|n| step("k", n))).await.unwrap();
            let later = (0..3).map(|n| (ferrybox::Due::from(HOUR), step("later", n)));
            let ids = outbox.publish_all_later(&mut tx, later).await.unwrap();
            assert_eq!(outbox.cancel(&mut tx, ids[0]).await.unwrap(), Amendment::InTime);
            assert_eq!(outbox.cancel(&mut tx, ids[0]).await.unwrap(), Amendment::TooLate);
            assert_eq!(outbox.reschedule(&mut tx, ids[1], ms(0)).await.unwrap(), Amendment::InTime);
            for (due, number) in [(HOUR, 0), (ms(0), 1)] {
                outbox.set_reminder(&mut tx, "r", due, step("reminder", number)).await.unwrap();
            }
            let yearly = Schedule::new("yearly", "0 0 29 2 *", step("yearly", 0));
            outbox.set_schedule(&mut tx, &yearly).await.unwrap();
            outbox.trigger_schedule(&mut tx, "yearly").await.unwrap();
            tx.commit().await.unwrap();

            let _relay = start(world.relay(broker.clone())).await;
            eventually("all arrive", async || broker.count() == 1206).await;
            let arrived = broker.arrived.lock().clone();
            broker.arrived.lock().retain(|message| message.id() != odd.id());
            for arrived in arrived.iter().filter(|message| message.id() == odd.id()) {
                assert_eq!(
                    (arrived.payload(), arrived.key(), arrived.header("note"), arrived.version()),
                    (odd.payload(), odd.key(), Some("é"), 3)
                );
            }
            assert_eq!(broker.of("k"), (0..1200).collect::<Vec<_>>());
            assert_eq!(["later", "reminder", "yearly"].map(|key| broker.of(key)), [[1], [1], [0]]);
            assert_eq!(world.rows("delayed").await, 1);
        }
    )*};
}

async fn postgres(url: &str) -> PgPool {
    PgPool::connect(url).await.unwrap()
}

async fn sqlite(path: &str) -> SqlitePool {
    SqlitePool::connect(path).await.unwrap()
}

async fn mysql(url: &str) -> MySqlPool {
    MySqlPool::connect(url).await.unwrap()
}

every_call! {
    sqlx_on_postgres: postgres, postgres;
    sqlx_on_sqlite: sqlite, sqlite;
    sqlx_on_mysql: mysql, mysql;
    sea_orm_on_postgres: postgres, async |url| DatabaseConnection::from(postgres(url).await);
    sea_orm_on_sqlite: sqlite, async |url| DatabaseConnection::from(sqlite(url).await);
    sea_orm_on_mysql: mysql, async |url| DatabaseConnection::from(mysql(url).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn sea_orms_closure_publishes_through_its_shared_reference() {
    let world = World::new().await;
    let (outbox, orm) =
        (world.outbox.clone(), DatabaseConnection::from(postgres(&world.url).await));
    let published = orm.transaction::<_, _, DbErr>(|mut tx| {
        Box::pin(async move { Ok(outbox.publish_all(&mut tx, rounds(2, 1)).await?) })
    });
    assert_eq!((published.await.unwrap().len(), world.rows("outbox").await), (2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistake_is_named_and_a_servers_error_keeps_its_code() {
    let world = World::new().await;
    let (outbox, pool) = (&world.outbox, postgres(&world.url).await);
    let outside = outbox.publish(&mut pool.acquire().await.unwrap(), step("k", 0)).await;
    assert!(outside.unwrap_err().to_string().contains("not in a transaction"));

    let mut elsewhere = sqlite(":memory:").await.begin().await.unwrap();
    let error = outbox.publish(&mut elsewhere, step("k", 0)).await.unwrap_err();
    assert!(error.to_string().contains("the connection is to Sqlite"), "{error}");

    let mut read_only = pool.begin_with("begin read only").await.unwrap();
    let error = sqlx::Error::from(outbox.publish(&mut read_only, step("k", 0)).await.unwrap_err());
    let said = error.as_database_error().unwrap();
    assert_eq!(said.downcast_ref::<sqlx::postgres::PgDatabaseError>().code(), "25006");
    let report = outbox.relay_once(Scripted::reliable(), &settings()).await.unwrap();
    assert_eq!(report.sent, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_sqlite_file_is_known_by_its_code_and_as_a_passing_fault() {
    let world = crate::sqlite::store::World::new().await;
    let mut tx = sqlite(&world.url).await.begin().await.unwrap();
    let read = sqlx::AssertSqlSafe(world.sql("select * from @effects"));
    sqlx::raw_sql(read).execute(&mut *tx).await.unwrap();
    world.publish([step("other", 0)]).await;
    let error = world.outbox.publish(&mut tx, step("k", 0)).await.unwrap_err();
    assert!(error.is_transient(), "{error}");
    let error = sqlx::Error::from(error);
    assert_eq!(error.as_database_error().and_then(|said| said.code()).as_deref(), Some("517"));
}
