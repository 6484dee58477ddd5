//! Whether the server's default isolation level is stronger than read committed.

use std::time::{Duration, Instant};

use ferrybox_core::Error;
use parking_lot::Mutex;

use crate::session::Session;
use crate::statement::Statement;

/// A reload of the server's configuration changes it on open connections too.
const ASK_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct DefaultLevel(Mutex<Seen>);

#[derive(Clone, Copy, Default)]
enum Seen {
    #[default]
    Nothing,
    ReadCommitted(Instant),
    /// On some connection, which may still be open.
    Stronger,
}

impl DefaultLevel {
    pub(crate) async fn is_strict(
        &self,
        ask: Statement,
        session: &mut Session,
        is_new: bool,
    ) -> Result<bool, Error> {
        match *self.0.lock() {
            Seen::Stronger => return Ok(true),
            Seen::ReadCommitted(at) if !is_new && at.elapsed() < ASK_EVERY => return Ok(false),
            _ => {}
        }
        let is_strict = session.execute(ask).await? > 0;
        let mut seen = self.0.lock();
        if !matches!(*seen, Seen::Stronger) {
            *seen = if is_strict { Seen::Stronger } else { Seen::ReadCommitted(Instant::now()) };
        }
        Ok(is_strict)
    }
}
