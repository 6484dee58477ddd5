//! Every statement of the inbox that the outbox does not share, a file or a folder for each role.

pub(crate) mod admission;
pub(crate) mod claims;
pub(crate) mod handler;
pub(crate) mod locks;
pub(crate) mod permits;
pub(crate) mod recording;
pub(crate) mod turns;

use std::borrow::Cow;

use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Statement;
use uuid::Uuid;

/// Writes for one subscription on one node.
pub(crate) struct Recorder {
    pub(crate) database: Database,
    pub(crate) subscription: String,
    pub(crate) node: Uuid,
}

impl Recorder {
    /// A statement that has `$subscription` and `$node`.
    fn sql(&self, attempted: &'static str, template: impl Into<Cow<'static, str>>) -> Statement {
        let statement = self.database.sql(attempted, template);
        statement.bind("subscription", &*self.subscription).bind("node", self.node)
    }
}
