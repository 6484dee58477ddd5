//! PostgreSQL's notifications. They are only ever hints: whoever listens also polls.

use std::time::Duration;

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Session;
use futures_util::FutureExt;

use crate::sql::waking;

const ECHO_TIME: Duration = Duration::from_secs(2);

/// A connection that listens on the namespace's channel.
pub(crate) struct Listener {
    pub(crate) session: Session,
}

impl Listener {
    /// `None` where notifications do not arrive: on other databases, and behind a transaction pooler, which
    /// accepts LISTEN and then forgets it. Also `None` if the server has no connection to spare, or
    /// allows prepared transactions: a publisher notifies only a relay that listens.
    pub(crate) async fn connect(database: &Database, wanted: bool) -> Option<Self> {
        if !wanted || !waking::has_notifications(database) {
            return None;
        }
        let failed = |error: &Error| tracing::warn!(%error, "cannot listen; polling instead");
        Self::try_connect(database).await.inspect_err(failed).ok().flatten()
    }

    /// Only hearing our own notification tells whether they arrive.
    async fn try_connect(database: &Database) -> Result<Option<Self>, Error> {
        if !waking::may_notify(database).await? {
            tracing::info!("a transaction that notifies could not be prepared; polling instead");
            return Ok(None);
        }
        let mut listener = Self { session: database.listening_session().await? };
        let token = uuid::Uuid::now_v7().to_string();
        waking::listen(database, &mut listener.session, &token).await?;
        match tokio::time::timeout(ECHO_TIME, listener.hear(|payload| payload == token)).await {
            Ok(heard) => {
                heard?;
                waking::allow_idling(&mut listener.session).await?;
                Ok(Some(listener))
            }
            Err(_) => {
                tracing::info!("notifications do not arrive, as behind PgBouncer; polling instead");
                Ok(None)
            }
        }
    }

    /// Waits for a notification that `wanted` accepts. Safe to cancel.
    pub(crate) async fn hear(&mut self, wanted: impl Fn(&str) -> bool) -> Result<(), Error> {
        while let Some(connection) = self.session.connection()
            && let Some(payload) = connection.notification().await
        {
            if wanted(&payload) {
                return Ok(());
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "listen for publishers",
            "the connection was closed",
        ))
    }

    /// Drops what has arrived, just before a read that covers it. The driver's buffer has no bound.
    pub(crate) fn forget(&mut self) -> Result<(), Error> {
        tokio::task::unconstrained(self.hear(|_| false)).now_or_never().unwrap_or(Ok(()))
    }
}
