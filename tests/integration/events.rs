//! What the derive makes of an event, and its ids in the user's own tables.

use diesel::prelude::*;
use ferrybox::admin::{Admin, Filter, State};
use ferrybox::testing::TestKit;
use ferrybox::{Envelope, Event, EventBus, EventId, IntoMessage, TenantId};
use serde::{Deserialize, Serialize};

macro_rules! events {
    ($($event:ident ($key:expr) { $($field:ident: $type:ty),* })*) => {$(
        #[derive(Serialize, Deserialize, Event)]
        #[event(name = "test.keyed", key = $key)]
        struct $event { $($field: $type),* }
    )*};
}

events! {
    ByField (order) { order: u8 }
    ByFields ((shop, order)) { shop: Option<String>, order: u8 }
    ByTuple (place) { place: (u8, String) }
    ByOption (order) { order: Option<u8> }
    ByMethod (shard()) { order: u8 }
    ByFunction (self::odd_order) { order: u8 }
}

impl ByMethod {
    fn shard(&self) -> u8 {
        self.order % 4
    }
}

fn odd_order(event: &ByFunction) -> Option<u8> {
    Some(event.order).filter(|order| order % 2 == 1)
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.varied", key = order)]
enum Varied {
    Placed { order: u8 },
    Paid { cents: u8, order: String },
}

#[test]
fn a_key_is_made_of_fields_tuples_options_or_functions_on_structs_and_enums() {
    let keys = [
        ByField { order: 7 }.key(),
        ByFields { shop: Some("a".into()), order: 7 }.key(),
        ByFields { shop: None, order: 7 }.key(),
        ByTuple { place: (7, "b".into()) }.key(),
        ByOption { order: Some(7) }.key(),
        ByMethod { order: 7 }.key(),
        ByFunction { order: 7 }.key(),
        Varied::Placed { order: 7 }.key(),
        Varied::Paid { cents: 1, order: "8".into() }.key(),
    ];
    assert_eq!(keys.map(Option::unwrap), ["7", "a:7", ":7", "7:b", "7", "3", "7", "7", "8"]);
    assert_eq!([ByOption { order: None }.key(), ByFunction { order: 8 }.key()], [None, None]);
}

#[test]
fn a_key_that_may_show_a_sensitive_field_is_masked() {
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "test.secret", key = (shop, email))]
    struct Secret {
        shop: u8,
        #[event(sensitive)]
        email: String,
    }
    let message = Secret { shop: 1, email: "a@b".into() }.into_message().unwrap();
    assert!(message.attribute("ferrymasked").unwrap().contains("partitionkey"));
}

#[tokio::test]
async fn an_optional_event_that_nobody_takes_is_not_kept_as_unrouted() {
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "test.optional", optional)]
    struct Optional;
    let mut kit = TestKit::new().await;
    kit.start(|service| service).await;
    kit.publish(Optional).await;
    kit.publish(Envelope::new(ByField { order: 7 }).with_correlation_id("c")).await;
    kit.bus().publish(Optional).await.unwrap();
    let (admin, unrouted) = (Admin::new(kit.database()), Filter::new(State::Unrouted));
    let narrow = unrouted.clone().event_type("test.keyed").key("7").correlation_id("c");
    for (filter, count) in [(unrouted, 1), (narrow.clone(), 1), (narrow.key("8"), 0)] {
        assert_eq!(admin.list(&filter, None, 10).await.unwrap().entries.len(), count);
    }
}

macro_rules! ids_are_columns {
    ($($name:ident: $connection:ty, $url:expr, $id:ident as $column:literal;)*) => {$(
        #[test]
        fn $name() {
            diesel::table!(mine (id) { id -> $id, tenant -> Nullable<Text> });
            let mut conn = <$connection>::establish($url).unwrap();
            let create = concat!("create temporary table mine (id ", $column, ", tenant text)");
            diesel::sql_query(create).execute(&mut conn).unwrap();
            let (id, tenant) = (EventId::generate(), Some(TenantId::new("größe")));
            let row = (mine::id.eq(id), mine::tenant.eq(&tenant));
            diesel::insert_into(mine::table).values(row).execute(&mut conn).unwrap();
            assert_eq!(mine::table.find(id).first(&mut conn), Ok((id, tenant)));
        }
    )*};
}

ids_are_columns! { ids_are_columns_on_sqlite: SqliteConnection, ":memory:", Binary as "blob"; }

#[cfg(feature = "servers")]
ids_are_columns! {
    ids_are_columns_on_postgres: PgConnection, &ferrybox_tests::servers::shared("POSTGRES_URL"), Uuid as "uuid";
    ids_are_columns_on_mysql: MysqlConnection, &ferrybox_tests::servers::shared("MYSQL_URL"), Binary as "binary(16)";
}
