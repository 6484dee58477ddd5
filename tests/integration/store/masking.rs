//! A sensitive value reaches its handler, and no operator.

use ferrybox::{Change, Event, Idempotent, InMemory, Message, TableChanges, TableRow};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Event)]
#[event(name = "test.card")]
struct Card {
    #[event(sensitive)]
    pan: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Address {
    street: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Event)]
#[event(name = "test.paid", key = email)]
struct Paid {
    #[event(sensitive)]
    email: String,
    cards: Vec<Card>,
    #[event(sensitive)]
    #[serde(flatten)]
    address: Address,
    cents: i64,
}

const SECRETS: [&str; 3] = ["SECRET-mail", "SECRET-pan", "SECRET-street"];

fn paid(cents: i64) -> Paid {
    let [email, pan, street] = SECRETS.map(str::to_owned);
    Paid { email, cards: vec![Card { pan }], address: Address { street }, cents }
}

/// Its handlers `x` and `y` quote the event when they fail, and note the ones that they take.
async fn shop() -> (World, Service, Arc<Mutex<Vec<Paid>>>) {
    let (world, taken) = (World::new().await, Arc::new(Mutex::new(Vec::new())));
    let noted = taken.clone();
    let handler = async move |event: Envelope<Paid>, context: ferrybox::Context| {
        assert!(!format!("{event:?}").contains("SECRET"));
        match (event.cents, context.attempt()) {
            (1.., _) => noted.lock().push(event.into_event()),
            (_, 1) => panic!("bad {:?}", *event),
            _ => return Err(format!("Key (pan)=({}) is not present", event.cards[0].pan).into()),
        }
        Ok(())
    };
    let subscription = |name| {
        let subscription = ferrybox::Subscription::new(name).on(Idempotent::new(handler.clone()));
        subscription.retry(RetryPolicy::waits([ms(1)]))
    };
    let builder = world.service(InMemory::new());
    let service =
        start(builder.subscription(subscription("x")).subscription(subscription("y"))).await;
    (world, service, taken)
}

async fn exported(mut export: ferrybox::admin::Export) -> Vec<String> {
    let mut all = Vec::new();
    while let lines @ [_, ..] = &export.next_lines().await.unwrap()[..] {
        all.extend_from_slice(lines);
    }
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn no_view_has_a_sensitive_value_whoever_published_it() {
    let (world, _service, _) = shop().await;
    // This is how SQL publishes it, with no word of what is sensitive.
    let unmarked =
        Message::raw("test.paid", serde_json::to_vec(&paid(0)).unwrap()).with_key(SECRETS[0]);
    world.publish([paid(0).into_message().unwrap(), unmarked]).await;
    let (admin, dead) = (&world.admin, world.dead_reach(4).await);
    world.drained().await;
    let mut views = vec![serde_json::json!([
        dead,
        world.list(Where::Sent).await,
        admin.dead_groups().await.unwrap()
    ])];
    for entry in &dead {
        let detail = admin.show(entry.id).await.unwrap().unwrap();
        assert_eq!(detail.failures[1].error, "Key (pan)=(***) is not present");
        assert!(detail.payload_text().unwrap().contains("\"cents\": 0"));
        views.push(serde_json::json!([
            detail,
            admin.timeline(&entry.id.to_string()).await.unwrap()
        ]));
    }
    views.push(exported(admin.export(&Filter::new(Where::Sent)).unwrap()).await.into());
    views.iter().for_each(|view| assert!(!view.to_string().contains("SECRET"), "{view}"));
    for secret in SECRETS.into_iter().chain(["SECRET"]) {
        assert_eq!(admin.search(secret).await.unwrap().hits.len(), 0, "{secret}");
    }
    assert_eq!(admin.search("\"cents\":0").await.unwrap().hits.len(), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_that_is_marked_late_is_masked_in_groups_and_in_the_log() {
    let world = World::new().await;
    world.bury(2, "acme", "''").await;
    for (row, name) in [(1, "SECRET-a"), (2, "SECRET-b")] {
        let values = format!(
            "payload = '{{\"to\":\"{name}\"}}', error = 'no {name}', {} = '{name}'",
            world.key()
        );
        world.run(&format!("update @dead set {values} where seq = {row}")).await;
    }
    world.run("insert into @sensitive_fields (type, names) values ('test.buried', 'to')").await;
    let groups = world.admin.dead_summary(ferrybox::admin::Grouping::Cause).await.unwrap().groups;
    assert_eq!((groups[0].filter.cause.as_deref(), groups[0].count), (Some("no ***"), 2));
    assert_eq!(world.admin.dead_groups().await.unwrap()[0].error, "no ***");
    let mut filter = groups[0].filter.clone();
    filter.key = Some("SECRET-a".to_owned());
    assert_eq!(world.admin.apply(ferrybox::admin::Action::Discard, &filter).await.unwrap(), 1);
    assert!(world.admin.actions(1).await.unwrap()[0].action.contains("key=\"***\""));
}

#[tokio::test(flavor = "multi_thread")]
async fn matches_on_masked_values_neither_show_nor_hide_a_true_one() {
    let world = World::new().await;
    world.publish(vec![paid(0); 60]).await;
    world.publish([Message::raw("test.note", "\"SECRET-pan\"")]).await;
    let search = world.admin.search("SECRET-pan").await.unwrap();
    assert_eq!((search.hits.len(), search.with_more.len()), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_keeps_the_masked_values_and_the_original_and_goes_to_one_subscription() {
    let (world, _service, taken) = shop().await;
    world.publish([paid(0)]).await;
    let id = world.dead_reach(2).await[0].id;
    let (admin, either) =
        (world.admin.clone().acting_as("night shift"), Filter::new(Where::Dead).id(id));
    assert!(
        admin
            .payload_to_edit(&either)
            .await
            .unwrap_err()
            .reason()
            .contains("name one subscription")
    );
    let one = either.subscription("x");
    let text = admin.payload_to_edit(&one).await.unwrap().unwrap();
    assert!(!text.contains("SECRET") && admin.edit_and_replay(&one, "{").await.is_err());
    assert!(admin.edit_and_replay(&one, &text.replace(": 0", ": 250")).await.unwrap());
    world.drained().await;
    assert_eq!((world.rows("dead").await, taken.lock().clone()), (1, vec![paid(250)]));
    assert!(!admin.edit_and_replay(&one, &text).await.unwrap());

    let detail = admin.show(id).await.unwrap().unwrap();
    assert_eq!((&detail.originals[0].payload, &*detail.actions[0].actor), (&text, "night shift"));
    assert_eq!(detail.actions[0].action, format!("edit and replay the dead letter {id} of x"));

    // A service that only receives has nothing but the id, once the message is handled.
    for table in ["dead", "sent", "sensitive_fields"] {
        world.run(&format!("delete from @{table}")).await;
    }
    let detail = admin.show(id).await.unwrap().unwrap();
    assert!(detail.message.is_none());
    assert_eq!(detail.originals[0].payload, text);
    assert_eq!(detail.originals[0].edited, text.replace(": 0", ": 250"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_changes_sensitive_columns_are_masked_in_its_payload_and_its_key() {
    #[derive(Serialize, Deserialize)]
    struct User {
        email: String,
    }
    impl TableRow for User {
        const CHANGE_NAME: &'static str = "test.user_changed";
        const SENSITIVE_COLUMNS: &'static [&'static str] = &["email"];
    }
    let world = World::new().await;
    world.run("create table @users (email varchar(100) primary key)").await;
    let table = world.sql("@users").replace('"', "");
    TableChanges::of::<User>(&table).install(&world.outbox).await.unwrap();
    world.run("insert into @users values ('SECRET')").await;
    let detail = world.admin.show(world.list(Where::Pending).await[0].id).await.unwrap();
    assert!(!serde_json::to_string(&detail).unwrap().contains("SECRET"));
    let sent = changes::sent(&world).await[0].decode::<Change<User>>().unwrap();
    assert_eq!((sent.key(), &*sent.current.as_ref().unwrap().email), (Some("SECRET"), "SECRET"));
}
