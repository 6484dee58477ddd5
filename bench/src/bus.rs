//! A bus and a plain handler, with no database.

use std::time::Instant;

use ferrybox::{BoxError, EventBus, Service, transport_from_url};

use crate::brokers::{TRANSPORTS, fresh_url};
use crate::figures::Figures;
use crate::order::{KEYS, OrderPlaced};
use crate::size::Size;
use crate::stage::per_second;
use crate::tally::{Tally, count};

const PER_CALL: u64 = 2000;

pub(crate) async fn run(size: Size, figures: &mut Figures) -> Result<(), BoxError> {
    let events = size.events / 3;
    for transport in TRANSPORTS {
        let tally = Tally::new(KEYS);
        let service = Service::builder("shop", transport_from_url(&fresh_url(transport)?)?);
        let service = service.state(tally.clone()).subscribe("count", count).start()?;
        service.ready().await?;
        let bus = service.bus();
        let publish = async |numbers: std::ops::Range<u64>| {
            let orders = numbers.map(|number| OrderPlaced::new(number).enveloped());
            bus.publish_all(orders).await.into_iter().try_for_each(|outcome| outcome.map(drop))
        };
        publish(0..1).await?;
        tally.expect(1).await?;

        let started = Instant::now();
        for first in (1..=events).step_by(PER_CALL as usize) {
            publish(first..(first + PER_CALL).min(events + 1)).await?;
        }
        tally.expect(events + 1).await?;
        figures.add(format!("bus_{transport}_per_second"), per_second(events, started));
        service.shutdown().await?;
    }
    Ok(())
}
