//! A small saga, for the tests of the tools around sagas.

use std::time::Duration;

use ferrybox::saga::{Next, Saga, SagaState, Step, Turn};
use ferrybox::{Envelope, Event};
use serde::{Deserialize, Serialize};

pub const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq, Serialize, Deserialize, SagaState)]
#[saga(name = "test.booking", sensitive = "card")]
pub enum Booking {
    Holding { card: String },
    Reminded,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "booking.asked", sensitive = "card")]
pub struct Asked {
    pub id: String,
    pub card: String,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "booking.confirmed", sensitive = "card")]
pub struct Confirmed {
    pub id: String,
    pub card: String,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "booking.waited")]
pub struct Waited;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "booking.remind", command)]
pub struct Remind;

pub fn asked(id: &str) -> Asked {
    Asked { id: id.to_owned(), card: "4111-secret".to_owned() }
}

pub fn confirmed(id: &str) -> Confirmed {
    Confirmed { id: id.to_owned(), card: "4111-secret".to_owned() }
}

pub fn waited(state: Booking, _: Envelope<Waited>, step: &mut Step) -> Turn<Booking> {
    if state == Booking::Reminded {
        return Ok(Next::Done);
    }
    step.publish(Envelope::new(Remind).with_expiry(Duration::from_secs(600)));
    step.set_timer(PATIENCE, Waited);
    Ok(Next::To(Booking::Reminded))
}

pub fn saga() -> Saga<Booking> {
    let hold = |asked: Envelope<Asked>, step: &mut Step| {
        step.set_timer(PATIENCE, Waited);
        Ok(Next::To(Booking::Holding { card: asked.card.clone() }))
    };
    Saga::new("booking")
        .starts(|asked| asked.id.clone(), hold)
        .on(
            |confirmed: &Envelope<Confirmed>| confirmed.id.clone(),
            |_, _: Envelope<Confirmed>, _| Ok(Next::Later),
        )
        .on_timer(waited)
}
