//! Mends a dead letter's payload.

use ferrybox_core::{Error, ErrorKind, Message, attribute, limits};

use crate::detail::payload_text;
use crate::entry::Found;
use crate::log::Logging;
use crate::sql::actions::Batch;
use crate::sql::listing;
use crate::{Action, Admin, Filter, State, batch};

const ATTEMPTED: &str = "edit the dead letter";

fn refused(reason: &str) -> Error {
    Error::new(ErrorKind::Invalid, ATTEMPTED, reason)
}

impl Admin {
    /// The masked payload of the one dead letter that matches, as text to edit.
    pub async fn payload_to_edit(&self, filter: &Filter) -> Result<Option<String>, Error> {
        Ok(self.the_dead_letter(filter).await?.map(|found| payload_text(&found.message.masked())))
    }

    /// Gives the one dead letter that matches this payload, and replays it. A sensitive field that is
    /// still `"***"` keeps its value. The original is kept with the logged action, and other
    /// subscriptions' copies stay as they are. Says whether there was such a dead letter.
    pub async fn edit_and_replay(&self, filter: &Filter, payload: &str) -> Result<bool, Error> {
        let Some(Found { entry, message, .. }) = self.the_dead_letter(filter).await? else {
            return Ok(false);
        };
        self.check_replay(Action::Replay, filter).await?;
        let edited = message.edited(payload)?;
        check_size(&message, &edited)?;

        let mut logging = Logging::new(self);
        let (database, transaction) = (&self.database, self.database.transaction().await?);
        let mut batch = Batch { database, transaction, targets: Vec::new() };
        let masked = message.attribute(attribute::MASKED);
        batch.edit_dead(entry.row, logging.id, masked, edited.payload()).await?;
        let ids = batch::apply(&mut batch, Action::Replay, State::Dead).await?;
        let whose = entry.subscription.as_deref().unwrap_or("the relay");
        let describe = |_| format!("edit and replay the dead letter {} of {whose}", entry.id);
        logging.commit(batch.transaction, &ids, describe).await?;
        Ok(!ids.is_empty())
    }

    async fn the_dead_letter(&self, filter: &Filter) -> Result<Option<Found>, Error> {
        if filter.state != State::Dead || (filter.id.is_none() && !filter.has_rows()) {
            return Err(refused("name one dead letter by its id"));
        }
        let mut found = listing::whole(&self.database, filter, None, 10).await?.found;
        if found.len() > 1 {
            let names = found.iter().map(|one| one.entry.subscription.as_deref());
            let names: Vec<_> = names.map(|name| name.unwrap_or("the relay")).collect();
            let reason = format!("it is dead for {}; name one subscription", names.join(" and "));
            return Err(refused(&reason));
        }
        match found.pop() {
            Some(one) if str::from_utf8(one.message.payload()).is_err() => {
                Err(refused("its payload is not text"))
            }
            one => Ok(one),
        }
    }
}

/// One that is over the usual limit had a higher one, or is being cut down.
fn check_size(before: &Message, edited: &Message) -> Result<(), Error> {
    let (size, most) =
        (edited.payload().len(), before.payload().len().max(limits::MAX_MESSAGE_BYTES));
    match size > most {
        true => Err(refused(&format!("the new payload is {size} bytes; the limit is {most}"))),
        false => Ok(()),
    }
}
