//! What handlers know to be sensitive in a type, which its publisher may not have said.

use std::collections::HashMap;

use ferrybox_core::{Error, Message};

use crate::Admin;
use crate::sql::detail;

/// Lists of them, by type.
#[derive(Debug, Default)]
pub struct SensitiveFields(HashMap<String, Vec<String>>);

impl SensitiveFields {
    /// Adds those of its type to a message's own.
    #[doc(hidden)]
    pub fn mark(&self, mut message: Message) -> Message {
        for names in self.0.get(message.event_type()).into_iter().flatten() {
            message.mark_sensitive(names);
        }
        message
    }
}

impl Admin {
    /// For messages that are read from a broker.
    #[doc(hidden)]
    pub async fn sensitive_fields(&self) -> Result<SensitiveFields, Error> {
        let mut fields = SensitiveFields::default();
        for (event_type, names) in detail::sensitive_fields(&self.database).await? {
            fields.0.entry(event_type).or_default().push(names);
        }
        Ok(fields)
    }
}
