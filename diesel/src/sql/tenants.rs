//! The tenants that an operator has paused.

use ferrybox_core::{Error, TenantId};

use crate::Database;

/// Each pause: its subscription, unless it holds for all of them; its tenant; and when it began.
pub async fn paused(
    database: &Database,
) -> Result<Vec<(Option<String>, TenantId, jiff::Timestamp)>, Error> {
    let select = "select nullif(subscription, ''), tenant, since from @paused_tenants order by tenant, subscription";
    database.query(database.sql("read the paused tenants", select)).await
}
