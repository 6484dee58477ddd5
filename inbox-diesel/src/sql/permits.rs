//! What the nodes have used of a subscription's limits.

use std::collections::HashMap;

use ferrybox_core::internal::Holdings;
use ferrybox_core::{Error, TenantId};
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session};

use super::Recorder;

const LIMITING: &str = "keep to a limit";

fn scope_of(tenant: &TenantId) -> String {
    format!("/{tenant}")
}

impl Recorder {
    /// Waits for any other node that is deciding. Gives the time after that, and the whole
    /// subscription's `paid_until`.
    pub(crate) async fn lock_usage(&self, transaction: &mut Session) -> Result<(i64, i64), Error> {
        let lock = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @rates as known (subscription, scope, paid_until) values ($subscription, '', 0)
                 on conflict (subscription, scope) do update set paid_until = known.paid_until"
            }
            Mysql => {
                "insert into @rates (subscription, scope, paid_until) values ($subscription, '', 0)
                 on duplicate key update paid_until = paid_until"
            }
        };
        transaction.execute(self.sql(LIMITING, lock)).await?;
        let select = "select {lease_now}, paid_until from @rates where subscription = $subscription and scope = ''";
        Ok(transaction.query(self.sql(LIMITING, select)).await?.pop().unwrap_or_default())
    }

    pub(crate) async fn tenants_paid_until(
        &self,
        transaction: &mut Session,
        tenants: &[TenantId],
    ) -> Result<HashMap<TenantId, i64>, Error> {
        let select = "select scope, paid_until from @rates where subscription = $subscription and scope {in $scopes}";
        let select = self
            .sql(LIMITING, select)
            .bind("scopes", tenants.iter().map(scope_of).collect::<Vec<_>>());
        let rows: Vec<(String, i64)> = transaction.query(select).await?;
        Ok(rows
            .into_iter()
            .filter_map(|(scope, until)| Some((scope.strip_prefix('/')?.into(), until)))
            .collect())
    }

    /// The calls of the other nodes that still have their lease.
    pub(crate) async fn calls_elsewhere(
        &self,
        transaction: &mut Session,
    ) -> Result<Holdings, Error> {
        let select = "select calls from @permits join @nodes on id = node
            where subscription = $subscription and node <> $node and not gone";
        let mut all = Holdings::new();
        for calls in transaction.query::<String>(self.sql(LIMITING, select)).await? {
            for (tenant, count) in serde_json::from_str::<Holdings>(&calls).unwrap_or_default() {
                *all.entry(tenant).or_default() += count;
            }
        }
        Ok(all)
    }

    pub(crate) async fn save_calls(
        &self,
        transaction: &mut Session,
        held: &Holdings,
    ) -> Result<(), Error> {
        let upsert = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @permits (subscription, node, calls) values ($subscription, $node, $calls)
                 on conflict (subscription, node) do update set calls = $calls"
            }
            Mysql => {
                "insert into @permits (subscription, node, calls) values ($subscription, $node, $calls)
                 on duplicate key update calls = $calls"
            }
        };
        let calls = serde_json::to_string(held).unwrap_or_default();
        transaction.execute(self.sql(LIMITING, upsert).bind("calls", calls)).await.map(drop)
    }

    /// Each is a tenant's, or else the whole subscription's.
    pub(crate) async fn save_rates<'t>(
        &self,
        transaction: &mut Session,
        rates: impl Iterator<Item = (Option<&'t TenantId>, i64)>,
    ) -> Result<(), Error> {
        let upsert = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @rates (subscription, scope, paid_until)
                 select $subscription, scope, paid_until from {rows} where true
                 on conflict (subscription, scope) do update set paid_until = excluded.paid_until"
            }
            Mysql => {
                "insert into @rates (subscription, scope, paid_until) values ($subscription, $scope, $paid_until)
                 on duplicate key update paid_until = $paid_until"
            }
        };
        let mut rows = Rows::new("scope, paid_until");
        for (tenant, paid_until) in rates {
            rows.push([tenant.map(scope_of).unwrap_or_default().into(), paid_until.into()]);
        }
        transaction.execute(self.sql(LIMITING, upsert).rows(rows)).await.map(drop)
    }

    /// Deletes what no longer limits anything.
    pub(crate) async fn forget_usage(&self, transaction: &mut Session) -> Result<(), Error> {
        let steps = [
            "delete from @rates where subscription = $subscription and scope <> '' and paid_until < {lease_now}",
            "delete from @permits where subscription = $subscription and node not in (select id from @nodes)",
        ];
        transaction.execute_all(steps.map(|step| self.sql(LIMITING, step)).into()).await
    }
}
