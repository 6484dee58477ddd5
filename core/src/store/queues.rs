//! Which queue a message belongs to. Waiting rows depend on this, so it can never change.

use uuid::Uuid;

use crate::transport::SubscriptionSpec;
use crate::{Message, TenantId};

/// The unit of order: one key of one subscription, or one message that has no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId(pub Uuid);

impl QueueId {
    fn named(parts: &[&[u8]]) -> Self {
        Self(Uuid::new_v5(&Uuid::nil(), &parts.concat()))
    }

    fn of_key(subscription: &str, key: &str) -> Self {
        Self::named(&[subscription.as_bytes(), b"/key/", key.as_bytes()])
    }

    /// `None` unless it has a tenant and a key. A schedule's runs stay apart whatever their tenant.
    fn within_tenant(subscription: &str, message: &Message) -> Option<Self> {
        let (tenant, key) = (message.tenant()?.as_str(), message.key()?);
        let length = (tenant.len() as u64).to_be_bytes();
        let parts =
            [subscription.as_bytes(), b"/tenant/", &length, tenant.as_bytes(), key.as_bytes()];
        message.schedule_name().is_none().then(|| Self::named(&parts))
    }
}

/// A message and the queue that it belongs to.
#[derive(Clone, Debug)]
pub struct Item {
    /// Its queue.
    pub queue: QueueId,
    /// The message.
    pub message: Message,
}

impl Item {
    /// Places `message` for a subscription whose keys are shared by all tenants.
    pub fn new(subscription: &str, ordered: bool, message: Message) -> Self {
        // A schedule's key is there to keep its runs apart, which no subscription opts out of.
        let keyed = ordered || message.schedule_name().is_some();
        let queue = match message.key().filter(|_| keyed) {
            Some(key) => QueueId::of_key(subscription, key),
            None => QueueId::named(&[
                subscription.as_bytes(),
                b"/id/",
                message.id().as_uuid().as_bytes(),
            ]),
        };
        Self { queue, message }
    }

    /// Places `message` as the subscription asks.
    pub fn of(spec: &SubscriptionSpec, message: Message) -> Self {
        let is_own = spec.ordered && spec.orders_within_tenant;
        match is_own.then(|| QueueId::within_tenant(&spec.name, &message)).flatten() {
            Some(queue) => Self { queue, message },
            None => Self::new(&spec.name, spec.ordered, message),
        }
    }

    /// The queue that it would be in with order within a tenant switched the other way. Earlier
    /// messages of its key may wait there.
    pub fn twin(&self, subscription: &str) -> Option<QueueId> {
        let own = QueueId::within_tenant(subscription, &self.message)?;
        let shared = QueueId::of_key(subscription, self.message.key()?);
        (self.queue == own).then_some(shared).or((self.queue == shared).then_some(own))
    }

    /// Where earlier messages of its key may wait: its queue, and that one's twin.
    pub fn queues(&self, subscription: &str) -> impl Iterator<Item = QueueId> + use<> {
        std::iter::once(self.queue).chain(self.twin(subscription))
    }

    /// Whose turn it takes.
    pub fn tenant(&self) -> &TenantId {
        self.message.tenant().unwrap_or(TenantId::none())
    }

    /// Whether its key is a schedule's, which only a lock keeps from running twice at once.
    pub fn keeps_runs_apart(&self) -> bool {
        self.message.key().is_some() && self.message.schedule_name().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(within_tenant: bool, tenant: &str, key: &str) -> Item {
        let mut spec = SubscriptionSpec::new("bill", Vec::new());
        spec.orders_within_tenant = within_tenant;
        Item::of(&spec, Message::raw("shop.placed", "").with_tenant(tenant).with_key(key))
    }

    #[test]
    fn no_two_pairs_of_tenant_and_key_share_a_queue() {
        assert_ne!(place(true, "ab", "c").queue, place(true, "a", "bc").queue);
        assert_eq!(place(false, "a", "c").queue, place(false, "b", "c").queue);
    }

    #[test]
    fn each_of_a_keys_two_queues_is_the_others_twin() {
        let (own, shared) = (place(true, "acme", "7"), place(false, "acme", "7"));
        assert_eq!((own.twin("bill"), shared.twin("bill")), (Some(shared.queue), Some(own.queue)));
    }
}
