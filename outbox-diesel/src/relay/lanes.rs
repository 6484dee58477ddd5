//! Which relay owns which lane. Live relays, in the order of their ids, are dealt the lanes in turn.

use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_diesel::internal::{LeaseState, Role};
use uuid::Uuid;

use super::{Relay, past_contention};
use crate::sql::relay::lanes::{self, Seat};

/// How often a relay asks for lanes that their last owner has not let go yet.
const RETRY: Duration = Duration::from_millis(200);

impl Seat {
    fn find(state: &LeaseState) -> Self {
        let is_other = |node: &&ferrybox_diesel::internal::Node| {
            !node.gone && node.role == Role::Relay.as_str() && node.id != state.node
        };
        let others = || state.nodes.iter().filter(is_other);
        let position = others().filter(|other| other.id < state.node).count();
        Self { node: state.node, position, of: others().count() + 1 }
    }
}

pub(super) struct Lanes {
    seat: Seat,
    pub(super) owned: Vec<i64>,
    pub(super) is_all: bool,
    is_whole_share: bool,
}

impl Lanes {
    pub(super) fn node(&self) -> Uuid {
        self.seat.node
    }

    /// Lets go of lanes that are not this relay's share, and takes those of its share that are free.
    pub(super) async fn take_share(relay: &Relay) -> Result<Self, Error> {
        let seat = Seat::find(&relay.lease.watch().borrow());
        past_contention(|| Self::take(relay, seat)).await
    }

    pub(super) async fn take_free(relay: &Relay) -> Result<Self, Error> {
        past_contention(|| Self::take(relay, Seat { node: relay.lease.node(), position: 0, of: 1 }))
            .await
    }

    async fn take(relay: &Relay, seat: Seat) -> Result<Self, Error> {
        let lanes = lanes::deal(&relay.database, seat).await?;
        let owned: Vec<_> =
            lanes.iter().filter(|(.., owned)| *owned).map(|(lane, ..)| *lane).collect();
        let is_whole_share = lanes.iter().all(|(_, in_share, owned)| in_share == owned);
        Ok(Self { seat, is_all: owned.len() == lanes.len(), owned, is_whole_share })
    }

    /// Completes when this relay should own other lanes than it does.
    pub(super) async fn changed(&self, relay: &Relay) -> Result<(), Error> {
        let mut renewals = relay.lease.watch();
        while Seat::find(&renewals.borrow_and_update()) == self.seat {
            let interval = if self.is_whole_share { relay.settings.poll } else { RETRY };
            tokio::select! {
                _ = renewals.changed() => continue,
                () = tokio::time::sleep(interval), if !self.is_all => {}
            }
            let free = lanes::free(&relay.database).await?;
            if free.iter().any(|lane| lane % self.seat.of == self.seat.position) {
                break;
            }
            // Their owner may have left, and the next renewal would be late to find that out.
            if !free.is_empty() {
                past_contention(|| relay.lease.renew()).await?;
            }
        }
        Ok(())
    }
}
