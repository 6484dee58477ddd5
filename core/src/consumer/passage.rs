//! An attempt's way through this node's gates, and the limits that all nodes share.

use super::attempt::Attempt;
use super::gates::Pass;
use super::permits::Permit;
use crate::Error;

/// What an attempt holds for as long as it runs.
#[derive(Default)]
pub(super) struct Passage<'a> {
    _held: Option<(Option<Permit>, Pass<'a>)>,
}

impl<'a> Attempt<'a> {
    /// `None` if it may not run now. It holds no connection meanwhile.
    pub(super) async fn pass_gates(&self) -> Result<Option<Passage<'a>>, Error> {
        let consumer = self.consumer;
        // No handler will be called for it.
        if self.items.len() == 1 && consumer.check_expiry(&self.messages).is_err() {
            return Ok(Some(Passage::default()));
        }
        let Some(pass) = consumer.gates.enter(self.ticket, self.items) else { return Ok(None) };
        let permit = match &consumer.permits {
            None => None,
            Some(permits) => match permits.ask(self.items[0].tenant()).await {
                Ok(Ok(permit)) => Some(permit),
                Ok(Err(denial)) => {
                    pass.deny(Some(denial));
                    return Ok(None);
                }
                Err(error) => {
                    pass.deny(None);
                    return Err(error);
                }
            },
        };
        let wait = permit.as_ref().map_or(pass.wait, |permit| permit.wait);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(Some(Passage { _held: Some((permit, pass)) }))
    }
}
