use super::HandlerService;
use super::input::{EventType, Input, Output, Single};
use crate::type_map::TypeName;

/// A handler with its types erased.
#[derive(Clone, Debug)]
pub struct Route {
    /// `None` for a raw handler, which gets whatever no typed one takes.
    pub(crate) event: Option<EventType>,
    pub(crate) takes_batches: bool,
    pub(crate) shares_commits: bool,
    pub(crate) idempotent: bool,
    pub(crate) is_saga: bool,
    pub(crate) reply: Option<EventType>,
    pub(crate) connection: Option<TypeName>,
    pub(crate) needs: Vec<TypeName>,
    pub(crate) service: HandlerService,
}

/// How a route's effect is tied to the inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Not at all: a copy runs it again.
    Plain,
    /// It runs under a claim, and is recorded afterwards.
    Claimed,
    /// It runs in the transaction that records it.
    Transactional,
}

impl Route {
    pub(super) fn new<I: Input, R: Output<I>>(
        connection: Option<TypeName>,
        needs: Vec<TypeName>,
        service: HandlerService,
    ) -> Self {
        Self {
            event: <I::Item as Single>::EVENT,
            takes_batches: I::IS_BATCH,
            shares_commits: false,
            idempotent: false,
            is_saga: false,
            reply: R::REPLY,
            connection,
            needs,
            service,
        }
    }

    pub(super) fn needing(mut self, state: Option<TypeName>) -> Self {
        self.needs.extend(state);
        self
    }

    pub(crate) fn of_saga(event: EventType, service: HandlerService) -> Self {
        let plain = Self::new::<crate::Message, ()>(None, Vec::new(), service);
        Self { event: Some(event), idempotent: true, is_saga: true, ..plain }
    }

    pub(crate) fn mode(&self) -> Mode {
        match (self.idempotent, self.connection) {
            _ if self.is_saga => Mode::Transactional,
            (false, _) => Mode::Plain,
            (true, None) => Mode::Claimed,
            (true, Some(_)) => Mode::Transactional,
        }
    }

    /// Whether one job may hold several messages.
    pub(crate) fn groups(&self) -> bool {
        self.takes_batches || self.shares_commits
    }

    pub(crate) fn label(&self) -> &'static str {
        self.event.map_or("raw messages", |event| event.name)
    }
}
