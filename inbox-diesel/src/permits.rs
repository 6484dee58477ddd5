//! Decides on calls under a limit, one node at a time.

use ferrybox_core::Error;
use ferrybox_core::internal::{Application, Decision, Usage};

use crate::sql::Recorder;

/// One decision in this many also deletes what is out of date.
const DECISIONS_FOR_A_SWEEP: u32 = 1000;

impl Recorder {
    pub(crate) async fn apply_for_calls(
        &self,
        mut application: Application,
    ) -> Result<Vec<Decision>, Error> {
        let mut transaction = self.database.transaction().await?;
        let mut usage = Usage::default();
        (usage.now, usage.paid_until) = self.lock_usage(&mut transaction).await?;
        if !application.wanted.is_empty() {
            if application.counts_calls() {
                usage.elsewhere = self.calls_elsewhere(&mut transaction).await?;
            }
            if application.has_tenant_rates() {
                usage.tenants_paid_until =
                    self.tenants_paid_until(&mut transaction, &application.wanted).await?;
            }
        }
        let before = usage.paid_until;
        let decisions = application.decide(&mut usage);
        let whole = (usage.paid_until != before).then_some((None, usage.paid_until));
        let tenants = usage.tenants_paid_until.iter().map(|(tenant, until)| (Some(tenant), *until));
        self.save_rates(&mut transaction, whole.into_iter().chain(tenants)).await?;
        if application.counts_calls() {
            self.save_calls(&mut transaction, &application.held).await?;
        }
        if fastrand::u32(..DECISIONS_FOR_A_SWEEP) == 0 {
            self.forget_usage(&mut transaction).await?;
        }
        transaction.commit().await.map(|()| decisions)
    }
}
