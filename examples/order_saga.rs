//! A saga that reserves an order, awaits its payment and ships it, and undoes what it must. It needs no server.

use std::time::Duration;

use ferrybox::saga::{Next, Saga, SagaState, Step, Turn};
use ferrybox::{
    BoxError, Database, Envelope, Event, EventBus, Failed, HandlerError, Idempotent, InMemory,
    Inbox, Outbox, Service, State, Subscription,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

const TIME_TO_PAY: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.placed")]
struct Placed {
    order: u32,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.not_paid_in_time")]
struct NotPaidInTime;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "stock.reserve", reply = Reserved)]
struct Reserve;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "stock.reserved")]
struct Reserved;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "stock.release", command)]
struct Release;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bank.paid")]
struct Paid {
    order: u32,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bank.refund", command)]
struct Refund;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "post.ship", reply = Shipped, refusal = CannotShip)]
struct Ship;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "post.shipped")]
struct Shipped;

#[derive(Debug, Serialize, Deserialize)]
enum CannotShip {
    UnknownAddress,
}

#[derive(PartialEq, Serialize, Deserialize, SagaState)]
#[saga(name = "shop.order")]
enum Order {
    Reserving,
    AwaitingPayment,
    Shipping,
}

fn placed(_: Envelope<Placed>, step: &mut Step) -> Turn<Order> {
    step.publish(Reserve);
    Ok(Next::To(Order::Reserving))
}

fn reserved(_: Order, _: Envelope<Reserved>, step: &mut Step) -> Turn<Order> {
    step.set_timer(TIME_TO_PAY, NotPaidInTime);
    Ok(Next::To(Order::AwaitingPayment))
}

fn paid(order: Order, _: Envelope<Paid>, step: &mut Step) -> Turn<Order> {
    if order != Order::AwaitingPayment {
        return Ok(Next::Later);
    }
    step.cancel_timer::<NotPaidInTime>();
    step.publish(Ship);
    Ok(Next::To(Order::Shipping))
}

fn not_paid(_: Order, _: Envelope<NotPaidInTime>, step: &mut Step) -> Turn<Order> {
    step.publish(Release);
    Ok(Next::Done)
}

fn not_shipped(_: Order, _: Envelope<Failed<Ship>>, step: &mut Step) -> Turn<Order> {
    step.publish(Release);
    step.publish(Refund);
    Ok(Next::Done)
}

fn paid_too_late(_: Envelope<Paid>, step: &mut Step) -> Result<(), HandlerError> {
    step.publish(Refund);
    Ok(())
}

fn saga() -> Saga<Order> {
    Saga::new("order")
        .starts(|placed| placed.order, placed)
        .on_reply::<Reserve>(reserved)
        .on_failure::<Reserve>(|_, _, _| Ok(Next::Done))
        .on(|paid| paid.order, paid)
        .on_timer(not_paid)
        .on_reply::<Ship>(|_, _, _| Ok(Next::Done))
        .on_failure(not_shipped)
        .after_end(paid_too_late)
}

/// Where the other services say what they have done. All that a saga sends has its id as the key.
#[derive(Clone)]
struct Story(mpsc::UnboundedSender<String>);

impl Story {
    fn tell<E: Event>(&self, message: &Envelope<E>, what: &str) -> Result<(), HandlerError> {
        Ok(self.0.send(format!("order {}: {what}", message.key().unwrap_or_default()))?)
    }
}

async fn ship(command: Envelope<Ship>, story: State<Story>) -> Result<Shipped, HandlerError> {
    if command.key() == Some("2") {
        story.tell(&command, "the post refuses it")?;
        return Err(command.refuse(CannotShip::UnknownAddress));
    }
    story.tell(&command, "shipped").map(|()| Shipped)
}

/// One subscription keeps one order per key, so no release can overtake its reservation.
fn other_services() -> Subscription {
    let reserve = async |command: Envelope<Reserve>, story: State<Story>| {
        story.tell(&command, "reserved").map(|()| Reserved)
    };
    let release =
        async |command: Envelope<Release>, story: State<Story>| story.tell(&command, "released");
    let refund =
        async |command: Envelope<Refund>, story: State<Story>| story.tell(&command, "refunded");
    Subscription::new("back-office")
        .on(Idempotent::new(reserve))
        .on(Idempotent::new(release))
        .on(Idempotent::new(ship))
        .on(Idempotent::new(refund))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let database = Database::new(&directory.path().join("shop.sqlite").to_string_lossy())?;
    database.migrate().await?;
    let (outbox, (story, mut told)) = (Outbox::new("shop", &database), mpsc::unbounded_channel());
    let service = Service::builder("shop", InMemory::new())
        .outbox(outbox.clone())
        .inbox(Inbox::new(&database))
        .state(Story(story))
        .saga(saga())
        .subscription(other_services())
        .start()?;
    service.ready().await?;
    let bus = outbox.bus();
    let mut print_until = async |last: &str| {
        while let Some(line) = told.recv().await {
            println!("{line}");
            if line.ends_with(last) {
                break;
            }
        }
    };

    println!("order 1 is paid even before it is placed");
    bus.publish(Paid { order: 1 }).await?;
    bus.publish(Placed { order: 1 }).await?;
    print_until("shipped").await;

    println!("order 2 is paid, and has a bad address");
    bus.publish(Paid { order: 2 }).await?;
    bus.publish(Placed { order: 2 }).await?;
    print_until("refunded").await;

    println!("order 3 is not paid in time");
    bus.publish(Placed { order: 3 }).await?;
    print_until("released").await;
    println!("order 3 is paid after all");
    bus.publish(Paid { order: 3 }).await?;
    print_until("refunded").await;
    Ok(service.shutdown().await?)
}
