use std::sync::Arc;

use async_trait::async_trait;
use ferrybox_core::internal::{
    Admission, Application, Blame, Claims, Decision, GroupSize, Head, InboxSession,
    InboxTransaction, Item, QueueId, Record, Recorded, Register, Remaining, Survey, Terms, Turns,
    Wiring,
};
use ferrybox_core::{Error, EventId, HandlerError, TenantId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Lease, blame_in, waiting};
use tokio_util::sync::CancellationToken;

use crate::lookout::Lookout;
use crate::register::RegisterReader;
use crate::sql::Recorder;
use crate::sql::handler::Resets;
use crate::transaction::HandlerTransaction;

/// An inbox that is running for one service.
pub(crate) struct Running {
    pub(crate) database: Database,
    pub(crate) lease: Lease,
    pub(crate) ready: CancellationToken,
    lookout: Lookout,
    resets: Arc<Resets>,
    register: RegisterReader,
}

impl Running {
    pub(crate) fn new(database: Database, lease: Lease, wiring: &Wiring) -> Self {
        Self {
            register: RegisterReader::new(&database, wiring),
            database,
            lease,
            ready: CancellationToken::new(),
            lookout: Lookout::new(),
            resets: Arc::default(),
        }
    }

    fn recorder(&self, subscription: &str) -> Recorder {
        let (database, subscription) = (self.database.clone(), subscription.to_owned());
        Recorder { database, subscription, node: self.lease.node() }
    }
}

#[async_trait]
impl InboxSession for Running {
    async fn ready(&self) {
        self.ready.cancelled().await;
    }

    fn blame_in(&self, error: &HandlerError, had_connection: bool) -> Option<Blame> {
        blame_in(error.cause(), had_connection)
    }

    fn clock_advanced(&self) -> std::time::Duration {
        self.database.clock().advanced()
    }

    async fn register(&self) -> Result<Arc<Register>, Error> {
        self.register.read(&self.database).await
    }

    async fn hand_over(&self, subscription: &str, item: &Item) -> Result<bool, Error> {
        self.recorder(subscription).hand_over(item).await
    }

    async fn with_waiting(&self, queues: &[QueueId]) -> Result<Vec<QueueId>, Error> {
        self.lookout.with_waiting(&self.database, queues).await
    }

    async fn begin(
        &self,
        subscription: &str,
        items: &[Item],
        terms: Terms,
    ) -> Result<(Box<dyn InboxTransaction>, Vec<Admission>), Error> {
        let recorder = self.recorder(subscription);
        let (transaction, admissions) =
            HandlerTransaction::begin(recorder, &self.resets, items, terms).await?;
        Ok((Box::new(transaction), admissions))
    }

    async fn park(
        &self,
        subscription: &str,
        items: &[Item],
        claim: &[QueueId],
    ) -> Result<usize, Error> {
        let database = &self.database;
        let mut transaction = database.transaction().await?;
        let appended = waiting::append(database, &mut transaction, subscription, items).await?;
        if !claim.is_empty() {
            self.recorder(subscription).take_locked(&mut transaction, claim).await?;
        }
        transaction.commit().await.map(|()| appended)
    }

    async fn claim(
        &self,
        subscription: &str,
        limit: usize,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Claims, Error> {
        self.recorder(subscription).claim(limit, except, group_size).await
    }

    async fn claim_in_turn(
        &self,
        subscription: &str,
        turns: &Turns,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Vec<Vec<(QueueId, TenantId)>>, Error> {
        self.recorder(subscription).claim_in_turn(turns, except, group_size).await
    }

    async fn survey(
        &self,
        subscription: &str,
        after: Option<&TenantId>,
        limit: usize,
    ) -> Result<Survey, Error> {
        self.recorder(subscription).survey(after, limit).await
    }

    async fn refile(&self, subscription: &str, queues: &[QueueId]) -> Result<(), Error> {
        self.recorder(subscription).refile(queues).await
    }

    async fn apply_for_calls(
        &self,
        subscription: &str,
        application: Application,
    ) -> Result<Vec<Decision>, Error> {
        self.recorder(subscription).apply_for_calls(application).await
    }

    async fn heads(
        &self,
        subscription: &str,
        queues: &[QueueId],
        each: usize,
    ) -> Result<Vec<Head>, Error> {
        self.recorder(subscription).heads(queues, each).await
    }

    async fn count_crash(&self, subscription: &str, id: EventId) -> Result<(), Error> {
        self.recorder(subscription).count_crash(id).await
    }

    async fn record(
        &self,
        subscription: &str,
        items: &[Item],
        record: &Record,
    ) -> Result<Recorded, Error> {
        self.recorder(subscription).commit(items, record).await
    }

    async fn release(&self, subscription: &str, queues: &[QueueId]) -> Result<Remaining, Error> {
        self.recorder(subscription).release(queues).await
    }
}
