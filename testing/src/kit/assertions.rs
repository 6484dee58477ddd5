use ferrybox_core::{Codec, Command, DeadLetter, Envelope, Event, EventId, Message, attribute};

use super::TestKit;
use super::record::Happening;

impl TestKit {
    pub(super) fn events<E: Event>(&self, wanted: impl Fn(&Happening) -> bool) -> Vec<Envelope<E>> {
        let happenings = self.record.happenings.lock();
        let matching = happenings.iter().filter(|(happening, _)| wanted(happening));
        matching.filter_map(|(_, message)| message.decode().ok()).collect()
    }

    /// Every event of this type that has been sent, in order.
    pub fn published<E: Event>(&self) -> Vec<Envelope<E>> {
        self.events(|happening| matches!(happening, Happening::Published))
    }

    /// Every event of this type for which the subscription's handler has succeeded, in order.
    pub fn consumed<E: Event>(&self, subscription: &str) -> Vec<Envelope<E>> {
        self.events(|happening| matches!(happening, Happening::Consumed { subscription: by } if by == subscription))
    }

    /// Every dead letter so far.
    pub fn dead(&self) -> Vec<DeadLetter> {
        let letter = |(happening, _): &(Happening, _)| match happening {
            Happening::Dead(letter) => Some(letter.clone()),
            _ => None,
        };
        self.record.happenings.lock().iter().filter_map(letter).collect()
    }

    /// Asserts that exactly one matching event has been sent, and returns it.
    #[track_caller]
    pub fn assert_published<E: Event>(
        &self,
        matches: impl Fn(&Envelope<E>) -> bool,
    ) -> Envelope<E> {
        self.exactly_one(
            self.published().into_iter().filter(matches).collect(),
            E::NAME,
            "be published",
        )
    }

    /// Asserts that no event of this type has been sent.
    #[track_caller]
    pub fn assert_not_published<E: Event>(&self) {
        let count = self.published::<E>().len();
        assert!(
            count == 0,
            "expected no {} to be published, and found {count}\n{}",
            E::NAME,
            self.record
        );
    }

    /// Asserts that the subscription has consumed exactly one matching event, and returns it.
    #[track_caller]
    pub fn assert_consumed<E: Event>(
        &self,
        subscription: &str,
        matches: impl Fn(&Envelope<E>) -> bool,
    ) -> Envelope<E> {
        let found = self.consumed(subscription).into_iter().filter(matches).collect();
        self.exactly_one(found, E::NAME, &format!("be consumed by {subscription}"))
    }

    /// Asserts that the command with this id, published or requested, has had exactly one reply, and
    /// returns that.
    #[track_caller]
    pub fn assert_replied<C: Command>(&self, command: EventId) -> C::Reply {
        let (name, command) = (<C::Reply as Event>::NAME, command.to_string());
        let is_reply = |message: &Message| {
            let event_type = message.event_type();
            (event_type == name || event_type.starts_with("ferrybox.reply."))
                && message.causation_id() == Some(&command)
                && message.attribute(attribute::REPLY_ERROR).is_none()
        };
        let decode = |(happening, message): &(Happening, Message)| {
            let is_wanted = matches!(happening, Happening::Published) && is_reply(message);
            <C::Reply as Event>::Codec::decode(message.payload()).ok().filter(|_| is_wanted)
        };
        let found = self.record.happenings.lock().iter().filter_map(decode).collect();
        self.exactly_one(found, name, &format!("be the reply to {} {command}", C::NAME))
    }

    /// Asserts that exactly one event of this type is dead for the subscription, and returns it.
    #[track_caller]
    pub fn assert_dead<E: Event>(&self, subscription: &str) -> DeadLetter {
        let mut found = self.dead();
        found.retain(|letter| {
            letter.subscription() == Some(subscription) && letter.message().event_type() == E::NAME
        });
        self.exactly_one(found, E::NAME, &format!("be dead in {subscription}"))
    }

    #[track_caller]
    pub(super) fn exactly_one<T>(&self, mut found: Vec<T>, event_type: &str, expected: &str) -> T {
        let count = found.len();
        match found.pop() {
            Some(one) if count == 1 => one,
            _ => panic!(
                "expected one matching {event_type} to {expected}, and found {count}\n{}",
                self.record
            ),
        }
    }
}
