use ferrybox::{Change, ChangeKind, TableChanges, TableRow};
use serde::{Deserialize, Serialize};

use super::*;
use crate::scripted::Scripted;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Order {
    id: i64,
    status: String,
}

impl TableRow for Order {
    const CHANGE_NAME: &'static str = "test.order_changed";
}

type Seen = (String, ChangeKind, Option<String>, Option<String>);

/// Relays the outbox once.
pub(crate) async fn sent(world: &World) -> Vec<ferrybox::Message> {
    let broker = Scripted::reliable();
    world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    std::mem::take(&mut broker.arrived.lock())
}

pub(crate) async fn changes(world: &World) -> Vec<Seen> {
    let seen = |message: &ferrybox::Message| {
        let Change { kind, previous, current, .. } =
            message.decode::<Change<Order>>().unwrap().into_event();
        (
            message.key().unwrap().to_owned(),
            kind,
            previous.map(|order| order.status),
            current.map(|order| order.status),
        )
    };
    let mut all: Vec<_> = sent(world).await.iter().map(seen).collect();
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all
}

pub(crate) fn change(key: &str, kind: ChangeKind, previous: &str, current: &str) -> Seen {
    let status = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    (key.to_owned(), kind, status(previous), status(current))
}

pub(crate) fn orders(world: &World) -> TableChanges {
    TableChanges::of::<Order>(&world.sql("@orders").replace('"', ""))
}

#[tokio::test(flavor = "multi_thread")]
async fn triggers_publish_matching_changes_with_both_rows() {
    let world = World::new().await;
    world.run("create table @orders (shop varchar(10), id bigint, status text, secret text, primary key (shop, id))").await;
    world.run("insert into @orders values ('a', 1, 'paid', 's'), ('a', 2, 'draft', 's')").await;
    let triggers = orders(&world)
        .columns(&["id", "status"])
        .condition("status <> 'draft' and secret = 's'")
        .publish_existing();
    triggers.install(&world.outbox).await.unwrap();
    triggers.install(&world.outbox).await.unwrap();
    world
        .run(
            "update @orders set status = status; update @orders set status = 'it''s sent' where id = 1;
             delete from @orders where id = 1; update @orders set status = 'paid'; update @orders set status = 'draft';
             insert into @orders values ('b', 9007199254740993, 'new', 's'), ('b', 4, 'draft', 's')",
        )
        .await;
    world.run("begin; delete from @orders; rollback").await;
    use ChangeKind::*;
    let expected = [
        change("a/1", Existing, "", "paid"),
        change("a/1", Update, "paid", "it's sent"),
        change("a/1", Delete, "it's sent", ""),
        change("a/2", Update, "draft", "paid"),
        change("a/2", Update, "paid", "draft"),
        change("b/9007199254740993", Insert, "", "new"),
    ];
    assert_eq!(changes(&world).await, expected);
    triggers.uninstall(&world.outbox).await.unwrap();
    world.run("delete from @orders").await;
    assert_eq!(changes(&world).await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn printed_sql_works_in_the_migration_that_creates_the_table() {
    let world = World::new().await;
    let error = orders(&world).sql(&world.outbox).await.unwrap_err();
    assert!(error.to_string().ends_with("there is no such table"), "{error}");
    let sql =
        orders(&world).key(&["id"]).columns(&["id", "status"]).sql(&world.outbox).await.unwrap();
    let migration = world.sql("create table @orders (id bigint, status text);") + &sql;
    world.connect().await.batch_execute(&migration).await.unwrap();
    world.run("insert into @orders values (1, 'new')").await;
    assert_eq!(changes(&world).await, [change("1", ChangeKind::Insert, "", "new")]);

    for (mistaken, named) in [
        (orders(&world), "no primary key"),
        (orders(&world).key(&["nope"]), "no column \"nope\""),
        (orders(&world).key(&["id"]).condition("nope = 1"), "nope"),
    ] {
        let error = mistaken.install(&world.outbox).await.unwrap_err().to_string();
        assert!(error.contains(named), "{error}");
    }
    world.run("insert into @orders values (2, 'new')").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn installing_after_a_migration_repeats_no_event() {
    let world = World::new().await;
    let install = async |table: &str| {
        let triggers = TableChanges::of::<Order>(&world.sql(table).replace('"', ""));
        triggers.publish_existing().install(&world.outbox).await.unwrap();
    };
    let rename = |from: &str, to: &str| match world.is_postgres() {
        true => format!("alter table @{from} rename to {to}"),
        false => format!("alter table @{from} rename to @{to}"),
    };
    let create = |table| format!("create table @{table} (id bigint primary key, status text)");
    world.run(&format!("{}; insert into @orders values (1, 'a')", create("orders"))).await;
    install("@orders").await;
    assert_eq!(changes(&world).await, [change("1", ChangeKind::Existing, "", "a")]);
    let copy = format!("{}; insert into @copy select * from @purchases", create("copy"));
    let in_its_place = rename("copy", "purchases");
    for (migration, before, after) in [
        (rename("orders", "purchases"), "a", "b"),
        (format!("{copy}; drop table @purchases; {in_its_place}"), "b", "c"),
        (format!("{copy}; {}; {in_its_place}", rename("purchases", "old")), "c", "d"),
    ] {
        world.run(&migration).await;
        install("@purchases").await;
        world.run(&format!("update @purchases set status = '{after}'")).await;
        assert_eq!(
            changes(&world).await,
            [change("1", ChangeKind::Update, before, after)],
            "{migration}"
        );
    }
    world.run("delete from @old").await;
    assert_eq!(changes(&world).await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wide_row_has_its_tenant_and_every_column_and_survives_a_rename() {
    let world = World::new().await;
    let columns: Vec<_> =
        (0..150).map(|number| format!("c{number} varchar(9) default '}}{{'")).collect();
    world
        .run(&format!(
            "create table @orders (id bigint primary key, shop text, {})",
            columns.join(", ")
        ))
        .await;
    orders(&world).tenant("shop").install(&world.outbox).await.unwrap();
    world.run("insert into @orders (id, shop) values (1, 'acme'); alter table @orders rename column id to number").await;
    if world.is_mysql() {
        orders(&world).tenant("shop").install(&world.outbox).await.unwrap();
    }
    world.run("update @orders set shop = null; update @orders set shop = 'two\nlines'").await;
    let sent = sent(&world).await;
    let origins: Vec<_> =
        sent.iter().map(|one| (one.key(), one.tenant().map(|tenant| tenant.as_str()))).collect();
    assert_eq!(origins, [(Some("1"), Some("acme")), (Some("1"), None)]);
    let row =
        serde_json::from_slice::<serde_json::Value>(sent[0].payload()).unwrap()["current"].take();
    assert_eq!(
        (row.as_object().unwrap().len(), &row["c57"], &row["c149"]),
        (152, &"}{".into(), &"}{".into())
    );
    assert!(world.the_dead().await.1.contains("its tenant has the control character"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_means_what_it_does_in_a_select_and_other_columns_can_be_dropped() {
    let world = World::new().await;
    world
        .run("create table @orders (id integer primary key, status text, name text, s text)")
        .await;
    let more = world.pick("", " and status = 200 and rowid > 0", " and status = 200");
    let triggers = orders(&world).key(&["name"]).columns(&["id", "status"]);
    triggers.condition(&format!("id = '1'{more}")).install(&world.outbox).await.unwrap();
    world.run("alter table @orders drop column s; insert into @orders values (1, '200', ''), (2, '200', '')").await;
    let sent = sent(&world).await;
    assert!(sent.len() == 1 && sent[0].key().is_some(), "{sent:?}");
}
