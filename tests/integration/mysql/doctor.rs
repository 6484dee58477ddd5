//! Each of the doctor's findings on MySQL.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Idempotent, InMemory};
use ferrybox_tests::eventually;
use ferrybox_tests::servers::Private;

use super::login;
use crate::mysql::store::changes::orders;
use crate::mysql::store::*;
use crate::{ms, step};

/// Waits for one finding of this kind that says so, and no other.
async fn finds(world: &World, code: &str, says: &str) {
    let is_found = async || {
        let all = world.admin.doctor().await.unwrap().findings;
        matches!(&all[..], [one] if one.code == code && one.risk.contains(says))
    };
    eventually(&format!("the only risk is {code}: {says}"), is_found).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_finds_risks_in_the_servers_settings_and_state() {
    let options = "--log-bin=binlog --server-id=1 --sync-binlog=1 --binlog-format=ROW";
    let server = Private::start(&["mysql"], &[("MYSQL_OPTIONS", options.to_owned())]);
    let world = World::unmigrated().at(server.get("MYSQL_URL"));
    finds(&world, "migration", "migrate").await;
    let world = world.migrated().await;
    assert!(world.admin.doctor().await.unwrap().findings.is_empty());
    for (setting, risky, safe, code, says) in [
        ("innodb_flush_log_at_trx_commit", "2", "1", "durability", "innodb_flush"),
        ("sync_binlog", "0", "1", "durability", "sync_binlog"),
        ("read_only", "1", "0", "read-only", "no writes"),
        ("binlog_format", "STATEMENT", "ROW", "setting", "binlog_format"),
        ("max_allowed_packet", "4194304", "16777216", "setting", "max_allowed_packet"),
    ] {
        world.run(&format!("set global {setting} = {risky}")).await;
        finds(&world.node(), code, says).await;
        world.run(&format!("set global {setting} = {safe}")).await;
    }

    let mut open = world.connect().await;
    open.batch_execute(&world.sql("begin; insert into @effects () values ()")).await.unwrap();
    let later = world.node();
    later.advance(ms(11 * 60_000));
    finds(&later, "old-transaction", "open for 11 minutes").await;
    open.batch_execute("rollback").await.unwrap();

    let replica = Private::start(&["mysql"], &[("MYSQL_OPTIONS", "--server-id=2".to_owned())]);
    let (login, address) = world.url["mysql://".len()..].split_once('@').unwrap();
    let (user, password) = login.split_once(':').unwrap();
    let port = address.split([':', '/']).nth(1).unwrap();
    let is_mariadb = world.number("select version() like '%MariaDB%'").await == 1;
    let (command, of) =
        if is_mariadb { ("master", "master") } else { ("replication source", "source") };
    let follow = format!(
        "change {command} to {of}_host = '127.0.0.1', {of}_port = {port}, {of}_user = '{user}',
         {of}_password = '{password}', {of}_ssl = 1; start replica io_thread"
    );
    world.at(replica.get("MYSQL_URL")).run(&follow).await;
    finds(&world, "replicas", "no commit waits").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_finds_risks_in_the_tables_and_rights() {
    let world = World::new().await;
    world.run("create table @orders (id bigint primary key, status text) engine = MyISAM").await;
    finds(&world, "durability", "uses MyISAM").await;
    world.run("alter table @orders engine = InnoDB").await;

    finds(
        &login(&world, &["select, insert, update, execute on *"]).await,
        "rights",
        "lacks delete",
    )
    .await;
    finds(&login(&world, &["select, insert, update, delete on *"]).await, "rights", "execute")
        .await;

    orders(&world).install(&world.outbox).await.unwrap();
    world.run("alter table @orders drop column status; insert into @orders values (1)").await;
    finds(&world, "table-changes", "dead letter").await;
    world
        .run("delete from @dead; drop table @orders; create table @orders (id bigint primary key)")
        .await;
    finds(&world, "table-changes", "triggers are gone").await;
    orders(&world).uninstall(&world.outbox).await.unwrap();

    let consumer = world
        .consumer(InMemory::new())
        .configure(|settings| settings.retention.processed = ms(600_000));
    let _consumer = start(consumer.subscribe("x", Idempotent::new(note))).await;
    world.publish([step("k", 0)]).await;
    world.run("update @outbox set at = at - 400000000").await;
    finds(&world, "retention", "more than half").await;
}
