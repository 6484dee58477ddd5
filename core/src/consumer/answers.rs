//! What a command's sender is told: its reply, or that it failed.

use super::Consumer;
use super::call::Failure;
use crate::event::{Notice, Refusal};
use crate::supervision::{Backoff, LoopHandle};
use crate::{Error, ErrorKind, EventBus, FailureKind, HandlerError, Message, Origin, attribute};

/// How often, with no outbox, a failure that no saga waits for is offered to a broker that is away.
const SENDS_OF_A_NOTICE: usize = 3;

/// How a message ended, if not well.
#[derive(Clone, Copy)]
pub(super) struct Ending<'a> {
    pub(super) kind: FailureKind,
    pub(super) reason: &'a str,
    pub(super) refusal: Option<&'a Refusal>,
}

impl Consumer {
    /// Readies a reply for the requester or the saga that waits for it, if there is one.
    pub(super) fn address(&self, reply: Message, command: &Message) -> Result<Message, Failure> {
        let mut reply = reply.answering(command);
        if let Some(reply_to) = command.attribute(attribute::REPLY_TO) {
            let metadata = reply.metadata_mut();
            reply_to.clone_into(&mut metadata.event_type);
            metadata.attributes.remove(attribute::DESTINATION);
        }
        Ok(self.node.publisher.prepare(reply).map_err(HandlerError::permanent)?)
    }

    /// Whether a refusal is an answer to somebody. Others that see a command, such as an audit, do
    /// not answer it.
    pub(super) fn may_refuse(&self, command: &Message, error: &HandlerError) -> bool {
        self.wired.spec.takes_commands() && (command.is_awaited() || error.refusal().is_some())
    }

    /// The event that tells of a published command's failure.
    pub(super) fn notice(&self, command: &Message, ending: Ending<'_>) -> Option<Message> {
        let is_its_own =
            self.wired.plan_of_type(command.event_type()).is_some() || command.is_command();
        if !self.wired.spec.takes_commands()
            || !is_its_own
            || command.attribute(attribute::REPLY_TO).is_some()
        {
            return None;
        }
        let command = &self.wired.marked(command);
        let notice = Notice::new(command, ending.kind, ending.reason).with_refusal(ending.refusal);
        let prepare = |notice: &Notice| self.node.publisher.prepare(notice.to_message(command));
        let prepared = prepare(&notice).or_else(|_| prepare(&notice.without_command()));
        prepared.inspect_err(|error| self.warn_untold(error)).ok()
    }

    /// Sends a notice that no outbox can take.
    pub(super) async fn send_notice(&self, handle: &LoopHandle, notice: Message) {
        let mut backoff = Backoff::default();
        for sends in 1.. {
            let Err(error) = self.send_reply(notice.clone()).await else { return };
            let is_hopeless = error.kind() != ErrorKind::Unavailable
                || (sends >= SENDS_OF_A_NOTICE && notice.may_go_unheard());
            if is_hopeless {
                return self.warn_untold(&error);
            }
            if !notice.may_go_unheard() {
                handle.down(&error);
            }
            tokio::time::sleep(backoff.next_wait()).await;
        }
    }

    fn warn_untold(&self, error: &Error) {
        tracing::warn!(subscription = self.name(), %error, "a command's sender was not told that it failed");
    }

    pub(super) async fn send_reply(&self, reply: Message) -> Result<(), Error> {
        match self.node.bus.publish(reply).await {
            Err(error) if !matches!(error.kind(), ErrorKind::Unrouted | ErrorKind::Handler) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Tells a waiting requester of its command's failure. If this is lost, it times out instead.
    pub(super) fn tell_requester(&self, command: &Message, ending: Ending<'_>) {
        let reply_to = command.attribute(attribute::REPLY_TO);
        let Some(reply_to) = reply_to.filter(|_| self.wired.spec.takes_commands()) else { return };
        let refusal = ending.refusal.map_or("null", |refusal| refusal.json.get()).to_owned();
        let mut reply = Origin::caused_by(command).sync_scope(|| Message::raw(reply_to, refusal));
        reply.metadata_mut().set(attribute::REPLY_ERROR, ending.reason);
        let bus = self.node.bus.clone();
        tokio::spawn(async move { bus.publish(reply).await });
    }
}
