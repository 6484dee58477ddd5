use async_trait::async_trait;
use ferrybox_core::internal::{
    Admission, Blame, Claims, Head, InboxSession, InboxTransaction, Item, QueueId, Record,
    Recorded, Remaining, Terms,
};
use ferrybox_core::{Error, EventId, HandlerError};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Lease, blame_in, wait_of, waiting};
use tokio_util::sync::CancellationToken;

use crate::held::HeldQueues;
use crate::record::Recorder;
use crate::reset::Resets;
use crate::transaction::HandlerTransaction;

/// Whether the node `$1` may claim the queue `known`. It may claim its own again, so a claim that
/// it has lost track of does not stay taken.
pub(crate) const CLAIMABLE: &str = "coalesce(
    (select 1 from @nodes node where node.id = known.owner and not gone and node.id <> $1), 0) <> 1";

/// Takes the claim for the node `$1`. A claim that a dead node left makes the queue a suspect.
const TAKE_CLAIM: &str = "set suspect = suspect or coalesce(owner <> $1, false), owner = $1";

/// An inbox that is running for one service.
pub(crate) struct Running {
    pub(crate) database: Database,
    pub(crate) lease: Lease,
    pub(crate) ready: CancellationToken,
    held: HeldQueues,
    resets: Resets,
}

impl Running {
    pub(crate) fn new(database: Database, lease: Lease) -> Self {
        Self {
            database,
            lease,
            ready: CancellationToken::new(),
            held: HeldQueues::new(),
            resets: Resets::default(),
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

    fn blame_in(&self, error: &HandlerError) -> Option<Blame> {
        blame_in(error.cause())
    }

    async fn held(&self, queues: &[QueueId]) -> Result<Vec<QueueId>, Error> {
        self.held.among(&self.database, queues).await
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
            let take = format!(
                "update @queues as known {TAKE_CLAIM} where queue {{in $2}} and {CLAIMABLE}"
            );
            let take = database.sql("claim a delivery", take).bind(self.lease.node());
            transaction.execute(take.bind(claim.to_vec())).await?;
        }
        transaction.commit().await.map(|()| appended)
    }

    async fn claim(
        &self,
        subscription: &str,
        limit: usize,
        except: &[QueueId],
    ) -> Result<Claims, Error> {
        let (database, node) = (&self.database, self.lease.node());
        let free = format!(
            "from @queues known where subscription = $2 and not (queue {{in $3}}) and {CLAIMABLE}"
        );
        let sql = |template: String, except: Vec<QueueId>| {
            database
                .sql("claim waiting deliveries", template)
                .bind(node)
                .bind(subscription)
                .bind(except)
        };
        let take = format!(
            "update @queues {TAKE_CLAIM} where queue {{among}}
                 select queue {free} and due_at <= {{now}} order by due_at limit $4 {{skip_locked}}
             {{end_among}} returning queue"
        );
        let mut transaction = database.transaction().await?;
        let queues: Vec<QueueId> =
            transaction.query(sql(take, except.to_vec()).bind(limit)).await?;
        let next_due = if queues.len() == limit {
            Some(0)
        } else {
            let next = format!("select due_at - {{now}} {free} order by due_at limit 1");
            transaction.query(sql(next, [except, &queues].concat())).await?.pop()
        };
        transaction.commit().await?;
        Ok(Claims { queues, next_due: next_due.map(wait_of) })
    }

    async fn head(&self, queue: QueueId) -> Result<Option<Head>, Error> {
        // A marker that this node set itself is no crash: the node is still here.
        let read = self.database.sql(
            "read a waiting delivery",
            "select attempts, suspect, crashes - case when alone_on = $2 then 1 else 0 end,
                 (select 1 from @processed done
                  where done.id = w.id and done.subscription = w.subscription) is not null,
                 {message}
             from @queues known join @waiting w
                 on w.seq = (select seq from @waiting where queue = $1 order by rank, seq limit 1)
             where known.queue = $1 and owner = $2 and w.due_at <= {now}",
        );
        let head = self.database.query(read.bind(queue).bind(self.lease.node())).await?.pop();
        Ok(head.map(|(attempts, suspect, crashes, duplicate, message)| Head {
            item: Item { queue, message },
            attempts,
            duplicate,
            suspect,
            crashes,
        }))
    }

    async fn count_crash(&self, subscription: &str, id: EventId) -> Result<(), Error> {
        let mark = self.database.sql(
            "mark a suspect",
            "update @waiting set crashes = crashes + 1, alone_on = $3
             where id = $1 and subscription = $2 and alone_on {distinct_from} $3",
        );
        self.database
            .query::<()>(mark.bind(id).bind(subscription).bind(self.lease.node()))
            .await
            .map(drop)
    }

    async fn record(
        &self,
        subscription: &str,
        items: &[Item],
        record: &Record,
    ) -> Result<Recorded, Error> {
        self.recorder(subscription).commit(items, record).await
    }

    async fn release(&self, queue: QueueId) -> Result<Remaining, Error> {
        let release = self.database.sql(
            "release a claim",
            "update @queues set owner = nullif(owner, $2) where queue = $1 returning 1",
        );
        let found = self.database.query::<()>(release.bind(queue).bind(self.lease.node())).await?;
        Ok(if found.is_empty() { Remaining::None } else { Remaining::Some })
    }
}
