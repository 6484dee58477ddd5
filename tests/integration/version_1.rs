//! What each released version stored still opens whole. `tests/fixtures` is never changed.

use ferrybox::admin::{Action, Filter, ScheduleAction, State as Where};
use ferrybox::cloudevents::WireMessage;
use ferrybox::{ChangeKind, Envelope, EventBus, EventId, Idempotent, InMemory, Settings};

use super::dumps;
use super::store::changes::{change, changes, orders};
use super::store::*;
use crate::scripted::Scripted;
use crate::stored::{BINDINGS, stored_message};
use crate::{ms, step};

/// Each message's key is the state that it was left in, and its id derives from key and number.
#[tokio::test(flavor = "multi_thread")]
async fn a_database_of_version_1_opens_and_its_work_is_finished() {
    let world = dumps::world_named("stored");
    dumps::restore(&world, "fixtures/v1".as_ref()).await;
    world.database.migrate().await.unwrap();
    for (state, count) in [
        (Where::Pending, 3),
        (Where::Scheduled, 1),
        (Where::Waiting, 2),
        (Where::Sent, 4),
        (Where::Processed, 1),
        (Where::Unrouted, 1),
        (Where::Dead, 1),
    ] {
        assert_eq!(world.list(state).await.len(), count, "{state:?}");
    }
    assert_eq!(world.list(Where::Dead).await[0].error.as_deref(), Some("the card was declined"));

    let patient = |settings: &mut Settings| {
        let decades = ms(50 * 365 * 86_400_000);
        (settings.retention.processed, settings.retention.unrouted) = (decades, decades);
    };
    let service = world.service(InMemory::new()).subscribe("x", Idempotent::new(note));
    let service = start(service.configure(patient)).await;
    let again = Envelope::new(step("processed", 0)).with_id(EventId::derive("processed", "0"));
    service.bus().publish(again).await.unwrap();
    service.bus().publish(step("waiting", 2)).await.unwrap();
    for (action, state) in [
        (Action::Replay, Where::Dead),
        (Action::Replay, Where::Unrouted),
        (Action::RetryNow, Where::Waiting),
        (Action::RetryNow, Where::Pending),
        (Action::RetryNow, Where::Scheduled),
    ] {
        world.admin.apply(action, &Filter::new(state)).await.unwrap();
    }
    assert!(world.admin.change_schedule("paused", ScheduleAction::Trigger).await.unwrap());
    world.effects_reach(11).await;
    world.drained().await;
    let once = ["dead", "held", "processed", "recurring", "scheduled", "unrouted"]
        .map(|key| (key, vec![0]));
    let expected = once.into_iter().chain([("pending", vec![0, 1]), ("waiting", vec![0, 1, 2])]);
    assert_eq!(
        world.effects("x").await,
        expected.map(|(key, numbers)| (key.to_owned(), numbers)).collect()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_of_version_1_on_each_binding_is_read_whole_and_handled() {
    let wire = |binding, name| stored_message("v1", binding, name);
    for (binding, name) in BINDINGS {
        let (stored, message) = (wire(binding, name), wire(binding, name).decode().unwrap());
        assert_eq!((message.key(), message.source(), message.version()), (Some(name), "shop", 1));
        assert_eq!(
            (message.tenant().unwrap().as_str(), message.header("region")),
            ("größe & co", Some("eu"))
        );
        assert_eq!(
            (message.correlation_id().as_str(), message.causation_id()),
            ("request-7", Some("cause-6"))
        );
        assert_eq!(
            (message.time().as_microsecond(), message.schedule_name()),
            (1_797_768_000_250_000, Some("noon"))
        );
        assert_eq!(message.due_at().unwrap().as_second(), 1_797_768_000);
        assert!(WireMessage::encode(binding, &message).headers().eq(stored.headers()), "{name}");
    }
    let world = World::new().await;
    let broker =
        Scripted::reliable().delivering(BINDINGS.map(|(binding, name)| wire(binding, name)));
    let _service = start(world.consumer(broker).subscribe("x", Idempotent::new(note))).await;
    world.effects_reach(3).await;
    assert_eq!(
        world.effects("x").await,
        BINDINGS.map(|(_, name)| (name.to_owned(), vec![1])).into()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trigger_of_version_1_goes_on_and_is_replaced_without_repeating_a_row() {
    let world = World::new().await;
    let name = format!("{}_changes_0123abcd", world.database.namespace());
    let earlier = match world.is_postgres() {
        true => format!(
            "create function @{name}() returns trigger language plpgsql as $$ begin
                perform @publish(type => 'test.order_changed', key => new.id::text, source => 'test',
                    data => jsonb_build_object('kind', 'insert', 'previous', null, 'current', to_jsonb(new.*)));
                return null;
            end $$;
            create trigger {name} after insert or update or delete on @orders for each row execute function @{name}()"
        ),
        false => format!(
            "create trigger {name}_insert after insert on @orders begin
                insert into @outbox (lane, id, time, type, source, key, correlation_id, payload)
                select 0, randomblob(16), 1 * 1000, 'test.order_changed', 'test', new.id, 'c', cast(json_object(
                    'kind', 'insert', 'current', json_object('id', new.id, 'status', new.status)) as blob);
            end"
        ),
    };
    world
        .run(&format!("create table @orders (id bigint primary key, status text); {earlier}"))
        .await;
    world.run("insert into @orders values (1, 'a')").await;
    orders(&world).publish_existing().install(&world.outbox).await.unwrap();
    world.run("insert into @orders values (2, 'b'); delete from @orders where id = 2").await;
    let (insert, delete) = (ChangeKind::Insert, ChangeKind::Delete);
    let expected =
        [change("1", insert, "", "a"), change("2", insert, "", "b"), change("2", delete, "b", "")];
    assert_eq!(changes(&world).await, expected);
}
