//! A saga that does what it is told, and publishes a numbered step for all that it has done.

mod operating;
pub(crate) mod rules;
mod wiring;

use std::time::Duration;

use ferrybox::admin::SagaDetail;
use ferrybox::saga::{self, Next, Saga, SagaId, SagaState, Turn};
use ferrybox::{
    BoxError, Context, Event, Failed, FailureKind, HandlerService, Idempotent, InMemory,
    Invocation, Message, State, Subscription,
};
use serde::{Deserialize, Serialize};
use tower::ServiceExt;

use super::*;
use crate::step;

const MINUTE: Duration = ms(60_000);
const CARD: &str = "4111-secret";
/// The numbers that it publishes, beside its count.
const TAKEN: i64 = 100;
const REPLIED: i64 = 200;
const REFUSED: i64 = 300;
const DIED: i64 = 400;
const EXPIRED: i64 = 500;
const RANG: i64 = 600;
const LATE: i64 = 900;

#[derive(Serialize, Deserialize, SagaState)]
#[saga(name = "test.trip", version = 2, upgrade = from_a_number)]
enum Trip {
    Open {
        count: i64,
        #[saga(sensitive)]
        card: String,
    },
}

fn open(count: i64) -> Trip {
    Trip::Open { count, card: CARD.to_owned() }
}

fn from_a_number(old: &Message) -> Result<Trip, BoxError> {
    Ok(open(serde_json::from_slice(old.payload())?))
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.begin", key = 0)]
struct Begin(String);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.tell", key = id)]
struct Tell {
    id: String,
    act: Act,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Act {
    Count,
    /// It counts only once its count is this.
    At(i64),
    Order(i64, How),
    OrderAndUndo(i64),
    /// In so many minutes.
    Timer(u32),
    Cancel,
    Everything,
    Panic,
    /// It fails until this time.
    CountFrom(ferrybox::jiff::Timestamp),
    End,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum How {
    Well,
    Refusing,
    Dying,
    AtSecondTry,
    AfterAnHour,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.work", key = 0, reply = Worked, refusal = i64)]
struct Work(i64, How);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.worked")]
struct Worked(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.undo", key = "another", command)]
struct Undo(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.bell")]
struct Bell(u32);

fn say(turn: &mut saga::Step, number: i64) -> Turn<Trip> {
    turn.publish(step(turn.id(), number));
    Ok(Next::Stay)
}

fn told(
    Trip::Open { count, card }: Trip,
    tell: Envelope<Tell>,
    turn: &mut saga::Step,
) -> Turn<Trip> {
    let counted = Ok(Next::To(open(count + 1)));
    match tell.act {
        Act::Count => return say(turn, count + 1).and(counted),
        Act::At(wanted) if wanted == count => return say(turn, TAKEN + count).and(counted),
        Act::At(_) => return say(turn, -1).and(Ok(Next::Later)),
        Act::Order(number, how) => {
            let expiry = turn.now() + 10 * MINUTE;
            turn.publish(Envelope::new(Work(number, how)).with_expiry(expiry));
        }
        Act::OrderAndUndo(number) => {
            turn.publish(Work(number, How::AtSecondTry));
            turn.publish(Undo(-number));
        }
        Act::Timer(minutes) => turn.set_timer(minutes * MINUTE, Bell(minutes)),
        Act::Cancel => turn.cancel_timer::<Bell>(),
        Act::Everything => {
            turn.set_timer(MINUTE, Bell(1));
            return say(turn, -1).and(counted);
        }
        Act::Panic => panic!("no good: {card}"),
        Act::CountFrom(time) if turn.now() < time => {
            return Err(HandlerError::retry_after(10 * MINUTE, "not yet"));
        }
        Act::CountFrom(_) => return say(turn, TAKEN + count).and(counted),
        Act::End => return Ok(Next::Done),
    }
    Ok(Next::Stay)
}

fn failed(_: Trip, failure: Envelope<Failed<Work>>, turn: &mut saga::Step) -> Turn<Trip> {
    match failure.kind() {
        FailureKind::Refused => say(turn, REFUSED + failure.refusal().unwrap()),
        FailureKind::Dead => say(turn, DIED + failure.command().unwrap().0),
        _ => say(turn, EXPIRED + failure.command().unwrap().0),
    }
}

/// Fails a message by its header, once the saga has saved all that it did.
async fn spoil(saga: HandlerService, call: Invocation) -> Result<(), BoxError> {
    let (how, attempt) =
        (call.messages()[0].header("spoil").map(str::to_owned), call.context().attempt());
    saga.oneshot(call).await?;
    match (how.as_deref(), attempt) {
        (Some("for good"), _) => Err(HandlerError::permanent("spoilt").into_error()),
        (Some("for an hour"), 1) => {
            Err(HandlerError::retry_after(60 * MINUTE, "spoilt").into_error())
        }
        _ => Ok(()),
    }
}

fn trip() -> Saga<Trip> {
    let spoiling = |saga: HandlerService| tower::service_fn(move |call| spoil(saga.clone(), call));
    Saga::new("trip")
        .starts(
            |begin: &Envelope<Begin>| begin.0.clone(),
            |_: Envelope<Begin>, turn| say(turn, 0).and(Ok(Next::To(open(0)))),
        )
        .on(|tell| tell.id.clone(), told)
        .on_reply::<Work>(|_, worked, turn| say(turn, REPLIED + worked.0))
        .on_failure(failed)
        .on_timer(|_, bell: Envelope<Bell>, turn| say(turn, RANG + i64::from(bell.0)))
        .after_end(|_: Envelope<Tell>, turn| say(turn, LATE).map(drop))
        .keep_early_for(30 * MINUTE)
        .with(|own| own.layer(tower::layer::layer_fn(spoiling)).retry(RetryPolicy::waits([ms(20)])))
}

async fn work(
    command: Envelope<Work>,
    context: Context,
    world: State<World>,
    conn: &mut Conn,
) -> Result<Worked, HandlerError> {
    let Work(number, how) = *command.event();
    world.note(conn, "desk", &step(command.key().unwrap(), number)).await?;
    match (how, context.attempt()) {
        (How::Refusing, _) => Err(command.refuse(number)),
        (How::Dying, _) => Err(HandlerError::permanent("it dies")),
        (How::AtSecondTry, 1) => Err(HandlerError::retry_after(ms(300), "not yet")),
        (How::AfterAnHour, 1) => Err(HandlerError::retry_after(60 * MINUTE, "not yet")),
        _ => Ok(Worked(number)),
    }
}

async fn undo(
    command: Envelope<Undo>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, "desk", &step(command.key().unwrap(), command.0)).await
}

pub(crate) struct Rig {
    world: World,
    _service: Service,
}

impl Rig {
    pub(crate) async fn on(transport: impl Transport) -> Self {
        let world = World::new().await;
        let desk = Subscription::new("desk").on(Idempotent::new(work)).on(Idempotent::new(undo));
        let builder = world.service(transport).saga(trip()).subscription(desk);
        Self { _service: start(builder.subscribe("seen", Idempotent::new(note))).await, world }
    }

    async fn new() -> Self {
        Self::on(InMemory::new()).await
    }

    async fn begin(&self, id: &str) {
        self.world.publish([Begin(id.to_owned())]).await;
        self.sees(id, &[0]).await;
    }

    async fn tell(&self, id: &str, acts: impl IntoIterator<Item = Act>) {
        self.world.publish(acts.into_iter().map(|act| tell(id, act))).await;
    }

    /// Waits until the instance has published as many steps as these, which they must then be.
    async fn sees(&self, id: &str, expected: &[i64]) {
        let seen = async || self.world.effects("seen").await.remove(id).unwrap_or_default();
        eventually(&format!("{id} has seen {expected:?}"), async || {
            seen().await.len() >= expected.len()
        })
        .await;
        assert_eq!(seen().await, expected, "{id}");
    }

    async fn detail(&self, id: &str) -> Option<SagaDetail> {
        self.world.admin.saga(SagaId::of("trip", None, id)).await.unwrap()
    }

    async fn until(&self, id: &str, holds: impl Fn(&SagaDetail) -> bool) {
        eventually(&format!("{id} has come so far"), async || {
            self.detail(id).await.is_some_and(|one| holds(&one))
        })
        .await;
    }

    /// Waits for a message of this key to be in this state with an error, and returns it.
    async fn troubled(&self, state: Where, key: &str) -> Entry {
        let is_it = |entry: &Entry| entry.key.as_deref() == Some(key) && entry.error.is_some();
        let find = async || self.world.list(state).await.into_iter().find(is_it);
        let mut found = None;
        eventually(&format!("{key} has an error"), async || {
            found = find().await;
            found.is_some()
        })
        .await;
        found.unwrap()
    }
}

fn tell(id: &str, act: Act) -> Envelope<Tell> {
    Envelope::new(Tell { id: id.to_owned(), act })
}
