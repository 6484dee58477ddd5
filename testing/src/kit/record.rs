//! Notes what happens, and injects failures.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use ferrybox_core::internal::printable;
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::{
    BoxError, DeadLetter, EventId, HandlerError, HandlerService, Invocation, Message,
    ServiceBuilder,
};
use parking_lot::Mutex;
use tower::ServiceExt;

#[derive(Clone)]
pub(super) enum Happening {
    Published,
    Scheduled(Timestamp),
    Cancelled,
    Consumed { subscription: String },
    Failed { subscription: String, attempt: u32, error: String, permanent: bool },
    Dead(DeadLetter),
}

#[derive(Default)]
pub(super) struct Record {
    pub(super) happenings: Mutex<Vec<(Happening, Message)>>,
    failures_due: Mutex<HashMap<String, usize>>,
}

impl Record {
    pub(super) fn note(&self, happening: &Happening, messages: &[Message]) {
        self.happenings
            .lock()
            .extend(messages.iter().map(|message| (happening.clone(), message.clone())));
    }

    pub(super) fn len(&self) -> usize {
        self.happenings.lock().len()
    }

    pub(super) fn published(&self, id: EventId) -> Option<Message> {
        self.happenings
            .lock()
            .iter()
            .filter(|(happening, _)| {
                !matches!(happening, Happening::Scheduled(_) | Happening::Cancelled)
            })
            .map(|(_, message)| message)
            .find(|message| message.id() == id)
            .cloned()
    }

    pub(super) fn fail_next(&self, subscription: &str, attempts: usize) {
        self.failures_due.lock().insert(subscription.to_owned(), attempts);
    }

    pub(super) fn first_failure(&self) -> Option<HandlerError> {
        self.happenings.lock().iter().find_map(|(happening, _)| match happening {
            Happening::Failed { error, permanent: true, .. } => {
                Some(HandlerError::permanent(error.clone()))
            }
            Happening::Failed { error, .. } => Some(error.clone().into()),
            Happening::Dead(letter) => Some(letter.reason().into()),
            _ => None,
        })
    }

    pub(super) fn watch(self: &Arc<Self>, builder: ServiceBuilder) -> ServiceBuilder {
        let (of_calls, of_deaths) = (self.clone(), self.clone());
        let layer = tower::layer::layer_fn(move |handler: HandlerService| {
            let record = of_calls.clone();
            tower::service_fn(move |invocation| record.clone().call(handler.clone(), invocation))
        });
        builder.layer(layer).on_dead_letter(move |letter| {
            of_deaths
                .note(&Happening::Dead(letter.clone()), std::slice::from_ref(letter.message()));
        })
    }

    async fn call(
        self: Arc<Self>,
        handler: HandlerService,
        invocation: Invocation,
    ) -> Result<(), BoxError> {
        let (subscription, attempt) =
            (invocation.context().subscription().to_owned(), invocation.context().attempt());
        let messages = invocation.messages().to_vec();
        let mut result = handler.oneshot(invocation).await;
        if let Some(due @ 1..) = self.failures_due.lock().get_mut(&subscription) {
            *due -= 1;
            result = result.and(Err("a failure that the test injected".into()));
        }
        let Err(error) = result.map_err(HandlerError::from) else {
            self.note(&Happening::Consumed { subscription }, &messages);
            return Ok(());
        };
        let permanent = error.is_permanent();
        self.note(
            &Happening::Failed { subscription, attempt, error: error.to_string(), permanent },
            &messages,
        );
        Err(error.into_error())
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let happenings = self.happenings.lock();
        f.write_str(if happenings.is_empty() { "Nothing happened." } else { "What happened:" })?;
        for (happening, message) in &*happenings {
            let payload = printable(&String::from_utf8_lossy(message.payload()), 200);
            write!(f, "\n  {} {payload} ", message.event_type())?;
            match happening {
                Happening::Published => write!(f, "was published")?,
                Happening::Scheduled(due_at) => write!(f, "was scheduled for {due_at}")?,
                Happening::Cancelled => write!(f, "was cancelled")?,
                Happening::Consumed { subscription } => {
                    write!(f, "was consumed by {subscription}")?
                }
                Happening::Failed { subscription, attempt, error, .. } => {
                    write!(f, "failed in {subscription}, attempt {attempt}: {error}")?;
                }
                Happening::Dead(letter) => {
                    write!(
                        f,
                        "is dead in {}: {}",
                        letter.subscription().unwrap_or("the outbox"),
                        letter.reason()
                    )?;
                }
            }
        }
        Ok(())
    }
}
