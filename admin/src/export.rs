//! Writes messages out, in the form that `ferrybox publish` reads.

use ferrybox_core::{Error, ErrorKind, Message, attribute, cloudevents};

use crate::sql::{filters, listing};
use crate::{Admin, Cursor, Filter, State};

/// Messages in memory at once. Each may be a megabyte.
const PAGE: usize = 50;

/// The messages that match a filter, oldest first.
#[derive(Debug)]
pub struct Export {
    admin: Admin,
    filter: Filter,
    is_masked: bool,
    /// `None` at the end.
    from: Option<Option<Cursor>>,
    masked: u64,
}

impl Admin {
    /// Begins an export, with sensitive fields masked. It reads as far as it must.
    pub fn export(&self, filter: &Filter) -> Result<Export, Error> {
        if filter.state == State::Processed {
            let reason = "only their ids are kept; export the sent ones";
            return Err(Error::new(ErrorKind::Invalid, "export processed messages", reason));
        }
        filters::check(&self.database, filter)?;
        let (admin, filter) = (self.clone(), filter.clone());
        Ok(Export { admin, filter, is_masked: true, from: Some(None), masked: 0 })
    }

    /// For the command's `--unmasked`. It is logged.
    #[doc(hidden)]
    pub async fn export_unmasked(&self, filter: &Filter) -> Result<Export, Error> {
        let export = self.export(filter)?;
        self.log(format!("export, unmasked, {}", self.fit_for_the_log(filter).await?)).await?;
        Ok(Export { is_masked: false, ..export })
    }
}

impl Export {
    /// Some more messages, each as one line of CloudEvents JSON. None at the end.
    pub async fn next_lines(&mut self) -> Result<Vec<String>, Error> {
        let mut lines = Vec::new();
        while let Some(after) = self.from.as_ref().filter(|_| lines.is_empty()) {
            let page =
                listing::whole(&self.admin.database, &self.filter, after.as_ref(), PAGE).await?;
            self.from = page.next.map(Some);
            for found in page.found {
                let shown = if self.is_masked { found.message.masked() } else { found.message };
                self.masked += u64::from(self.is_masked && shown.is_masked());
                lines.push(line(&shown));
            }
        }
        Ok(lines)
    }

    /// How many so far have had something masked. `ferrybox publish` refuses those.
    pub fn masked(&self) -> u64 {
        self.masked
    }
}

/// The wire has no place for a destination, but a file must keep it.
fn line(message: &Message) -> String {
    let json = cloudevents::to_json(message);
    let Some(destination) = message.destination() else { return json };
    let destination = serde_json::Value::from(destination);
    format!("{{\"{}\":{destination},{}", attribute::DESTINATION, &json[1..])
}
