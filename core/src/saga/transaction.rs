//! One message's transaction: it locks the instance, runs the steps and saves.

use std::sync::Arc;

use super::definition::{Definition, Role, Way};
use super::progress::Progress;
use crate::publisher::Publisher;
use crate::store::{Address, Changes, SagaTransaction};
use crate::{Error, ErrorKind, HandlerError, HandlerService, Invocation, Message};

pub(super) fn service(definition: Arc<Definition>) -> HandlerService {
    HandlerService::new(move |invocation: Invocation| {
        let definition = definition.clone();
        async move {
            let message =
                invocation.messages.first().ok_or("the saga was called with no message")?;
            let mut lent = invocation.borrow_transaction().await?;
            let publisher = invocation.context.publisher();
            let result = run(&definition, publisher, lent.open()?, message).await;
            lent.give_back(result)
        }
    })
}

async fn run(
    definition: &Definition,
    publisher: &Publisher,
    transaction: &mut dyn SagaTransaction,
    message: &Message,
) -> Result<(), HandlerError> {
    let (taken, way) = definition.route(message)?;
    let locked = match way {
        Way::Addressed(instance, _) => transaction.lock(instance, None).await?,
        Way::ById => {
            let unstarted = definition.named_by(taken, message)?;
            transaction.lock(unstarted.instance, Some(&unstarted)).await?
        }
    };
    // An earlier instance may have had its id.
    let started = Address::of(message).map(|address| address.started);
    let locked = locked.filter(|Changes { instance, .. }| match way {
        Way::Addressed(_, Role::Answer(_)) => {
            instance.notes.started_at.map(|at| at.as_microsecond()) == started
        }
        _ => true,
    });
    let Some(changes) = locked else {
        let gone = "its instance is not stored: it ended long ago, or the database has lost it";
        return match way {
            Way::Addressed(_, Role::Timer) => Ok(()),
            _ => Err(HandlerError::permanent(gone)),
        };
    };
    let (instance, known) = (&changes.instance, definition.state_version);
    if instance.state.version() > known && !instance.has_ended() {
        let version = instance.state.version();
        let reason = format!(
            "its state has version {version}, and this node knows {known}; it waits for a newer node"
        );
        // Like a wait for a lock, it spends no attempt.
        return Err(Error::new(ErrorKind::Contention, "run the saga", reason).into());
    }
    let kept = match instance.notes.kept {
        0 => Vec::new(),
        _ => transaction.kept(instance.instance).await?,
    };
    let changes = Progress::new(definition, publisher, changes, kept).receive(message)?;
    Ok(transaction.save(changes).await?)
}
