//! Finds and claims queues by their tenant.

use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, TenantId};
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Session, Statement};

use super::Recorder;
use super::claims::{CLAIMABLE, GROUPED_TYPE};

const SURVEYING: &str = "look for tenants with due deliveries";

impl Recorder {
    /// The subscription's queues, through the index on their tenant.
    fn by_tenant(&self) -> &'static str {
        match self.database.engine() {
            Postgres => r#"from @queues known where subscription collate "C" = $subscription"#,
            Sqlite => "from @queues known where subscription = $subscription",
            Mysql => {
                "from @queues known force index (by_tenant) where subscription = $subscription"
            }
        }
    }

    /// Claims up to `limit` of the tenant's queues that are due. With a type, it takes only those among
    /// them whose first message can run in a group of that.
    pub(crate) async fn take_of_tenant(
        &self,
        transaction: &mut Session,
        (tenant, limit): (&TenantId, usize),
        event_type: Option<&str>,
        except: &[QueueId],
    ) -> Result<Vec<QueueId>, Error> {
        let due = format!(
            "{} and first_tenant = $tenant and due_at <= {{now}} and not (queue {{in $except}}) and {CLAIMABLE}
             order by due_at limit $limit {{skip_locked}}",
            self.by_tenant()
        );
        let select = match event_type {
            None => format!("select queue {due}"),
            Some(_) => format!(
                "select queue from (select queue, suspect, owner {due}) known
                 where coalesce(owner = $node, true) and {GROUPED_TYPE} = $type"
            ),
        };
        let bind = |take: Statement| {
            take.bind("tenant", tenant)
                .bind("limit", limit)
                .bind("except", except.to_vec())
                .bind("type", event_type)
        };
        self.take(transaction, select, bind).await
    }

    /// The first `limit` tenants with a queue that is due. It leaps from one to the next, however many
    /// queues each has.
    pub(crate) async fn tenants_due(
        &self,
        transaction: &mut Session,
        after: Option<&TenantId>,
        limit: usize,
    ) -> Result<Vec<TenantId>, Error> {
        let (queues, beyond) = (self.by_tenant(), if after.is_some() { ">" } else { ">=" });
        let select = match self.database.engine() {
            Postgres | Sqlite => format!(
                "with recursive found (name, n) as (
                     select (select first_tenant {queues} and first_tenant {beyond} $after and due_at <= {{now}}
                         order by first_tenant limit 1), 1
                     union all
                     select (select first_tenant {queues} and first_tenant > name and due_at <= {{now}}
                         order by first_tenant limit 1), n + 1
                     from found where name is not null and n < $limit
                 ) select name from found where name is not null order by n"
            ),
            Mysql => format!(
                "select first_tenant {queues} and first_tenant {beyond} $after
                 group by subscription, first_tenant having min(due_at) <= {{now}}
                 order by subscription, first_tenant limit $limit"
            ),
        };
        let select = self.sql(SURVEYING, select).bind("after", after.unwrap_or(TenantId::none()));
        transaction.query(select.bind("limit", limit)).await
    }

    /// The microseconds until the next queue falls due.
    pub(crate) async fn next_to_fall_due(
        &self,
        transaction: &mut Session,
    ) -> Result<Option<i64>, Error> {
        let select = "select due_at - {now} from @queues where subscription = $subscription and due_at > {now}
            order by due_at limit 1";
        Ok(transaction.query(self.sql(SURVEYING, select)).await?.pop())
    }
}
