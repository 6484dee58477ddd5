//! Each of the doctor's findings on PostgreSQL.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Idempotent, InMemory};
use ferrybox_tests::servers::Private;
use ferrybox_tests::{eventually, with_option};

use super::guest::as_role;
use crate::postgres::store::changes::orders;
use crate::postgres::store::*;
use crate::{ms, step};

/// Waits for one finding of this kind that says so, and no other.
async fn finds(world: &World, code: &str, says: &str) {
    let is_found = async || {
        let all = world.admin.doctor().await.unwrap().findings;
        matches!(&all[..], [one] if one.code == code && one.risk.contains(says))
    };
    eventually(&format!("the only risk is {code}: {says}"), is_found).await;
}

async fn is_healthy(world: &World) {
    eventually("there is no risk", async || {
        world.admin.doctor().await.unwrap().findings.is_empty()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_finds_risks_in_the_servers_settings_and_state() {
    let server = Private::start(&["postgres"], &[("PREPARED", "2".into())]);
    let world = World::unmigrated().at(server.get("POSTGRES_URL"));
    finds(&world, "migration", "migrate").await;
    assert_eq!(
        world.number("select count(*) from pg_namespace where nspname = '{channel}'").await,
        0
    );
    let world = world.migrated().await;
    is_healthy(&world).await;
    let set = async |change: &str| {
        world.run(&format!("alter system {change}")).await;
        world.run("select pg_reload_conf()").await;
    };
    for setting in ["fsync", "full_page_writes", "synchronous_commit"] {
        set(&format!("set {setting} = off")).await;
        finds(&world, "durability", setting).await;
        set("reset all").await;
    }
    let read_only = with_option(&world.url, "options=-cdefault_transaction_read_only%3Don");
    finds(&world.at(&read_only), "read-only", "no writes").await;

    let mut open = world.connect().await;
    open.batch_execute("begin; select pg_current_xact_id()").await.unwrap();
    is_healthy(&world).await;
    world.advance(ms(11 * 60_000));
    finds(&world, "old-transaction", "open for 11 minutes").await;
    open.batch_execute("prepare transaction 'forgotten'").await.unwrap();
    finds(&world, "old-transaction", "'forgotten'").await;
    open.batch_execute("rollback prepared 'forgotten'").await.unwrap();
    let world = world.at(&world.url);

    server.start_standby(true);
    is_healthy(&world).await;
    set("reset synchronous_standby_names").await;
    finds(&world, "replicas", "no commit waits").await;
    world.run("select pg_create_physical_replication_slot('left')").await;
    let standby =
        world.at(&format!("postgres://postgres@127.0.0.1:{}/postgres", server.standby_port()));
    let mut standby = standby.connect().await;
    for change in [
        "alter system set primary_slot_name = 'left'",
        "alter system set hot_standby_feedback = on",
        "select pg_reload_conf()",
    ] {
        standby.batch_execute(change).await.unwrap();
    }
    let holds = "select count(*) from pg_replication_slots where xmin is not null";
    eventually("the slot holds rows back", async || world.number(holds).await == 1).await;
    server.crash("standby");
    finds(&world, "old-transaction", "slot left").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_finds_risks_in_the_tables() {
    let server = Private::start(&["postgres"], &[]);
    let world = World::unmigrated().at(server.get("POSTGRES_URL")).migrated().await;
    world.run("create table @orders (id int primary key, status text)").await;
    orders(&world).install(&world.outbox).await.unwrap();
    let trigger = "select name from @captures";
    let trigger: String =
        world.database.query(world.database.sql("test", trigger)).await.unwrap().remove(0);
    for (change, undo, code, says) in [
        ("alter table @outbox set unlogged", "alter table @outbox set logged", "durability", "outbox is unlogged"),
        ("alter table @outbox set (autovacuum_enabled = off)", "alter table @outbox reset (autovacuum_enabled)", "bloat", "autovacuum"),
        (
            "alter table @samples set (autovacuum_enabled = off);
            insert into @samples select 1, '' from generate_series(1, 110000); delete from @samples",
            "vacuum @samples",
            "bloat",
            "samples has 110000 deleted rows",
        ),
        ("delete from @version where version = 2", "insert into @version values (2, 1)", "migration", "version 1"),
        ("alter table @orders disable trigger user", "alter table @orders enable trigger user", "table-changes", "gone or disabled"),
        ("alter table @orders rename id to number", "alter table @orders rename number to id", "table-changes", "renamed"),
        (&format!("alter function @{trigger} security invoker"), &format!("alter function @{trigger} security definer"), "table-changes", "earlier version"),
        ("alter table @dead rename to gone", "alter table @gone rename to dead", "missing", "gone: dead"),
        (
            "alter table @orders rename to old; create table @orders (id int)",
            "drop table @orders; alter table @old rename to orders",
            "table-changes",
            "gone or disabled",
        ),
        (
            r#"alter table @orders add doc json; insert into @orders values (1, 'a', '"\u0000"')"#,
            "delete from @dead",
            "table-changes",
            "has made a dead letter",
        ),
    ] {
        world.run(change).await;
        finds(&world, code, says).await;
        world.run(undo).await;
        is_healthy(&world).await;
    }

    let (worker, namespace) = (as_role(&world, "worker").await, world.database.namespace());
    assert_eq!(worker.admin.doctor().await.unwrap().findings.len(), 4);
    world
        .run(&format!(
            "grant usage on schema {namespace} to public; grant all on all tables in schema {namespace} to public;
            revoke delete on @outbox, @sent from public"
        ))
        .await;
    finds(&worker, "rights", "lacks delete on outbox, sent").await;
    world.run("grant delete on @outbox, @sent to public; alter table @outbox enable row level security").await;
    finds(&worker, "rights", "row-level security hides").await;
    world.run("create policy reading on @outbox for select using (true)").await;
    finds(&worker, "rights", "has no policy that lets").await;
    world.run("alter table @outbox disable row level security; revoke execute on function @wake from public").await;
    finds(&worker, "rights", "the functions wake").await;
    let nowhere = ferrybox_tests::proxy::Proxy::new().await;
    let broker =
        ferrybox::transport_from_url(&format!("amqp://127.0.0.1:{}", nowhere.port())).unwrap();
    let found = world.admin.clone().with_transport(broker).doctor().await.unwrap();
    assert_eq!(found.findings[0].code, "unreachable");

    let _consumer =
        start(world.consumer(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish([step("a", 0)]).await;
    is_healthy(&world).await;
    world.run("update @outbox set at = 0").await;
    finds(&world, "retention", "for which x keeps ids").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_finds_a_pooler_without_prepared_statements() {
    let server = Private::start(&["postgres", "pgbouncer"], &[("POOLED_STATEMENTS", "0".into())]);
    let world = World::unmigrated().at(server.get("POSTGRES_URL")).migrated().await;
    for _ in 0..3 {
        let found = world.through(server.get("PGBOUNCER_URL")).admin.doctor().await.unwrap();
        assert_eq!(found.findings.iter().map(|one| one.code).collect::<Vec<_>>(), ["pooler"]);
    }
}
