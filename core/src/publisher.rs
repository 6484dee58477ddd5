use std::sync::Arc;

use crate::{BoxError, Error, ErrorKind, IntoMessage, Message, limits, telemetry};

type Hook = Arc<dyn Fn(Message) -> Result<Message, BoxError> + Send + Sync>;

/// What happens to every message before it is stored or sent, with or without an outbox.
#[derive(Clone)]
pub struct Publisher {
    source: String,
    max_bytes: usize,
    hooks: Vec<Hook>,
}

impl Publisher {
    /// A publisher that names `source` as the origin of its messages.
    pub fn new(source: impl Into<String>) -> Self {
        Self { source: source.into(), max_bytes: limits::MAX_MESSAGE_BYTES, hooks: Vec::new() }
    }

    /// The origin that it gives its messages.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// Sets the limit on a message with its headers.
    pub fn set_max_bytes(&mut self, max_bytes: usize) {
        self.max_bytes = max_bytes;
    }

    /// Adds a hook, which runs after those added before.
    pub fn add_hook(
        &mut self,
        hook: impl Fn(Message) -> Result<Message, BoxError> + Send + Sync + 'static,
    ) {
        self.hooks.push(Arc::new(hook));
    }

    /// Encodes the event, stamps its source and trace context, runs the hooks and checks the limits.
    pub fn prepare(&self, event: impl IntoMessage) -> Result<Message, Error> {
        let mut message = event.into_message()?;
        if message.source().is_empty() {
            message.metadata_mut().source.clone_from(&self.source);
        }
        telemetry::record_creation(&mut message);
        for hook in &self.hooks {
            let attempted = format!("publish {}", message.event_type());
            message =
                hook(message).map_err(|cause| Error::new(ErrorKind::Invalid, attempted, cause))?;
        }
        limits::check_message(&message, self.max_bytes)?;
        Ok(message)
    }
}

opaque_debug!(Publisher);
