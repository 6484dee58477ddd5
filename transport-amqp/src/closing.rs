//! Closes a connection however its owner ends, so that the broker at once takes back all that is
//! unsettled.

use std::sync::Arc;

use lapin::{Channel, Connection};
use parking_lot::Mutex;

use crate::connect::REQUEST_TIME;

/// A connection, and channels that must outlive it. lapin closes a dropped channel in the
/// background, and logs an error if the connection's closing overtakes that.
pub(crate) struct Closing {
    connection: Arc<Connection>,
    pub(crate) channels: Mutex<Vec<Channel>>,
}

impl Closing {
    pub(crate) fn new(connection: Connection) -> Self {
        Self { connection: Arc::new(connection), channels: Mutex::default() }
    }
}

impl std::ops::Deref for Closing {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        let (connection, channels) =
            (self.connection.clone(), std::mem::take(self.channels.get_mut()));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                let _ =
                    tokio::time::timeout(REQUEST_TIME, connection.close(200, "OK".into())).await;
                drop(channels);
            });
        }
    }
}
