//! Fills the outbox, one event for each transaction, and checks what a broker got of it.

use std::collections::HashSet;

use diesel_async::AsyncConnection;
use ferrybox::{BoxError, Outbox};
use uuid::Uuid;

use crate::brokers::Destination;
use crate::order::OrderPlaced;
use crate::stage::{self, connect};
use crate::tally::Tally;

/// Event `n` has this id plus `n`. The id just below is that of the message that warms a client up.
pub(super) const FIRST_ID: u128 = 0x019b_3c5e_0000_7000_8000_0000_0000_0000;
pub(super) const WARM_UP: Uuid = Uuid::from_u128(FIRST_ID - 1);

#[derive(Clone, Copy)]
pub(super) struct Backlog {
    pub(super) events: u64,
    pub(super) keys: u64,
}

impl Backlog {
    /// Publishes one order for each key, and keeps their rows for [`fill`](Self::fill) to repeat.
    pub(super) async fn prepare(self, outbox: &Outbox, lines: u64) -> Result<(), BoxError> {
        let orders =
            (0..self.keys).map(|number| OrderPlaced::with_lines(number, lines).enveloped());
        connect().await?.transaction(async |conn| outbox.publish_all(conn, orders).await).await?;
        stage::run("create table @model as select * from @outbox").await
    }

    pub(super) async fn fill(self) -> Result<(), BoxError> {
        let Self { events, keys } = self;
        let id = format!("('{:016x}8' || lpad(to_hex(number), 15, '0'))::uuid", FIRST_ID >> 64);
        let writer = |half: u8| {
            format!(
                "do $$ declare
                     models @model[] := array(select m from @model m where lane % 2 = {half} order by seq);
                     model @model; number bigint;
                 begin for pass in 0..{events} / {keys} loop foreach model in array models loop
                     number := pass * {keys} + model.seq - 1;
                     exit when number >= {events};
                     set local synchronous_commit = off;
                     insert into @outbox (lane, id, time, type, source, key, tenant, correlation_id, payload)
                     values (model.lane, {id}, model.time + number, model.type, model.source, model.key,
                         model.tenant, model.correlation_id, model.payload);
                     commit;
                 end loop; end loop; end $$"
            )
        };
        stage::run("truncate @outbox, @sent, @retention").await?;
        let (even, odd) = (writer(0), writer(1));
        tokio::try_join!(stage::run(&even), stage::run(&odd))?;
        stage::run("checkpoint").await
    }

    /// Fails on a loss or a swap.
    pub(super) async fn check(self, destination: &dyn Destination) -> Result<(), BoxError> {
        let tally = Tally::new(self.keys);
        let mut note = |id| {
            if let Some(number) = number_of(id) {
                tally.note(number);
            }
        };
        destination.empty(&mut note).await?;
        tally.expect(0).await?;
        self.expect_all(tally.arrived())
    }

    /// Fails on a loss. It is for the bare loop, which keeps no order.
    pub(super) async fn check_unordered(
        self,
        destination: &dyn Destination,
    ) -> Result<(), BoxError> {
        let mut numbers = HashSet::new();
        destination.empty(&mut |id| numbers.extend(number_of(id))).await?;
        self.expect_all(numbers.len() as u64)
    }

    fn expect_all(self, arrived: u64) -> Result<(), BoxError> {
        match arrived == self.events {
            true => Ok(()),
            false => Err(format!("the broker has {arrived} of {} events", self.events).into()),
        }
    }
}

fn number_of(id: Uuid) -> Option<u64> {
    id.as_u128().checked_sub(FIRST_ID)?.try_into().ok()
}
