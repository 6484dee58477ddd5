//! Claims on queues, and the messages at their fronts.

use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session, Statement, waiting};
use uuid::Uuid;

use super::Recorder;

const CLAIMING: &str = "claim waiting deliveries";
const READING: &str = "read waiting deliveries";
const MOST_BYTES_READ: usize = 8 << 20;

/// Whether `$node` may claim the queue `known`. It may claim its own again, so a claim that it has lost
/// track of does not stay taken, and another node can hand it one.
pub(super) const CLAIMABLE: &str = "coalesce(
    (select 1 from @nodes node where node.id = known.owner and not gone and node.id <> $node), 0) <> 1";

/// Takes the claim. One that a dead node left makes the queue a suspect.
const TAKE_CLAIM: &str = "set suspect = suspect or coalesce(owner <> $node, false), owner = $node";

/// The type of the first message of the queue `known`, if that may run in a group.
pub(super) const GROUPED_TYPE: &str = "(select case when attempts = 0 and not suspect then type end
    from @waiting w where w.queue = known.queue order by w.rank, w.seq limit 1)";

/// A waiting message: its queue, whether it is due, its attempts, whether the queue is a suspect, its
/// crashes, and the fingerprint under which its id is known, or 0 for none.
pub(crate) type Front = (QueueId, bool, u32, bool, u32, Option<i64>, Message);

/// The subscription's queues that the node may claim, other than `$except`.
fn free(database: &Database) -> String {
    let index = if database.engine() == Mysql { " force index (by_subscription)" } else { "" };
    format!(
        "from @queues known{index} where subscription = $subscription and not (queue {{in $except}}) and {CLAIMABLE}"
    )
}

/// Changes whenever the paused tenants do: their count, and the latest of their times.
pub(crate) type PausesStamp = (i64, Option<i64>);

/// For each of these subscriptions: whether it is paused, and the microseconds until the node has a
/// queue of it to claim.
pub(crate) async fn next_due(
    database: &Database,
    node: Uuid,
    names: Vec<&str>,
) -> Result<Vec<(String, bool, Option<i64>, PausesStamp)>, Error> {
    let select = format!(
        "select name, paused, (
             select due_at - {{now}} from @queues known
             where subscription = name and {CLAIMABLE} order by due_at limit 1
         ), (select count(*) from @paused_tenants), (select max(since) from @paused_tenants)
         from @subscriptions where name {{in $names}}"
    );
    database
        .query(
            database.sql("look for due deliveries", select).bind("node", node).bind("names", names),
        )
        .await
}

impl Recorder {
    /// Claims the queues that `select` finds and locks, and returns them.
    pub(super) async fn take(
        &self,
        transaction: &mut Session,
        select: String,
        bind: impl Fn(Statement) -> Statement,
    ) -> Result<Vec<QueueId>, Error> {
        let take = match self.database.engine() {
            // An array is computed once, and leads PostgreSQL to the index.
            Postgres => format!(
                "update @queues {TAKE_CLAIM} where queue = any(array({select})) returning queue"
            ),
            Sqlite => {
                format!("update @queues {TAKE_CLAIM} where queue in ({select}) returning queue")
            }
            Mysql => {
                let queues: Vec<QueueId> =
                    transaction.query(bind(self.sql(CLAIMING, select))).await?;
                let take = "insert into @queues (queue, subscription, due_at) values {each}($queue, $subscription, 0){comma}
                    on duplicate key update suspect = suspect or coalesce(owner <> $node, false), owner = $node";
                let take = self.sql(CLAIMING, take).rows(Rows::of("queue", queues.clone()));
                return transaction.execute(take).await.map(|_| queues);
            }
        };
        transaction.query(bind(self.sql(CLAIMING, take))).await
    }

    /// Claims up to `limit` queues that are due.
    pub(crate) async fn take_due(
        &self,
        transaction: &mut Session,
        limit: usize,
        except: &[QueueId],
    ) -> Result<Vec<QueueId>, Error> {
        let free = free(&self.database);
        let select = format!(
            "select queue {free} and due_at <= {{now}} order by due_at limit $limit {{skip_locked}}"
        );
        self.take(transaction, select, |take| {
            take.bind("limit", limit).bind("except", except.to_vec())
        })
        .await
    }

    /// Claims those of the next `limit` due queues whose first message can run in a group of this type.
    pub(crate) async fn take_alike(
        &self,
        transaction: &mut Session,
        event_type: &str,
        limit: usize,
        except: &[QueueId],
    ) -> Result<Vec<QueueId>, Error> {
        let select = format!(
            "select queue from (
                 select queue, suspect, owner {} and due_at <= {{now}} order by due_at limit $limit {{skip_locked}}
             ) known where coalesce(owner = $node, true) and {GROUPED_TYPE} = $type",
            free(&self.database)
        );
        let bind = |take: Statement| {
            take.bind("limit", limit).bind("except", except.to_vec()).bind("type", event_type)
        };
        self.take(transaction, select, bind).await
    }

    /// Claims those of these queues, which the transaction has locked, that no other node has.
    pub(crate) async fn take_locked(
        &self,
        transaction: &mut Session,
        queues: &[QueueId],
    ) -> Result<(), Error> {
        let select =
            format!("select queue from @queues known where queue {{in $queues}} and {CLAIMABLE}");
        self.take(transaction, select, |take| take.bind("queues", queues.to_vec())).await.map(drop)
    }

    /// The microseconds until a queue other than these is due.
    pub(crate) async fn next_due(
        &self,
        transaction: &mut Session,
        except: Vec<QueueId>,
    ) -> Result<Option<i64>, Error> {
        let select =
            format!("select due_at - {{now}} {} order by due_at limit 1", free(&self.database));
        Ok(transaction.query(self.sql(CLAIMING, select).bind("except", except)).await?.pop())
    }

    /// For each queue, the type of its first message if that may run in a group.
    pub(crate) async fn grouped_types(
        &self,
        transaction: &mut Session,
        queues: &[QueueId],
    ) -> Result<Vec<(QueueId, Option<String>)>, Error> {
        let select =
            format!("select queue, {GROUPED_TYPE} from @queues known where queue {{in $queues}}");
        transaction.query(self.sql(CLAIMING, select).bind("queues", queues.to_vec())).await
    }

    /// The first `each` messages of those of these queues that the node has claimed, in their order, up
    /// to about 8 MiB. A crash marker that this node set itself is no crash: the node is still here.
    pub(crate) async fn fronts(
        &self,
        queues: &[QueueId],
        each: usize,
    ) -> Result<Vec<Front>, Error> {
        let first =
            "select seq from @waiting where queue = known.queue order by rank, seq limit $each";
        let is_among_first = match self.database.engine() {
            Postgres => format!("w.seq = any(array({first}))"),
            Sqlite => format!("w.seq in ({first})"),
            Mysql => return self.fronts_on_mysql(queues, each).await,
        };
        let select = format!(
            "select queue, is_due, attempts, suspect, crashes,
                 (select coalesce(fingerprint, 0) from @processed done
                  where done.id = front.id and done.subscription = front.subscription),
                 {{message}}
             from (
                 select w.queue, w.subscription, w.due_at <= {{now}} as is_due, attempts, suspect,
                     crashes - case when alone_on = $node then 1 else 0 end as crashes, rank, seq,
                     sum(length(payload)) over (order by rank, seq) - length(payload) as bytes_ahead,
                     {{message}}
                 from @queues known join @waiting w on {is_among_first}
                 where known.queue {{in $queues}} and owner = $node
             ) front where bytes_ahead < $bytes order by rank, seq"
        );
        let select = self.sql(READING, select).bind("queues", queues.to_vec()).bind("each", each);
        self.database.query(select.bind("bytes", MOST_BYTES_READ)).await
    }

    async fn fronts_on_mysql(&self, queues: &[QueueId], each: usize) -> Result<Vec<Front>, Error> {
        let first =
            "{each}(select w.rank, seq, length(payload) from @waiting w force index (by_queue)
            where queue = $queue order by w.rank, seq limit $each){union}";
        let first =
            self.sql(READING, first).bind("each", each).rows(Rows::of("queue", queues.to_vec()));
        let (mut first, mut bytes): (Vec<(i64, i64, usize)>, _) =
            (self.database.query(first).await?, 0);
        first.sort_unstable();
        let fits = |(.., size): &(i64, i64, usize)| {
            bytes += size;
            bytes - size < MOST_BYTES_READ
        };
        let seqs: Vec<_> = first.into_iter().take_while(fits).map(|(_, seq, _)| seq).collect();
        let select = "select w.rank, seq, w.queue, w.due_at <= {now}, attempts, suspect, crashes - (alone_on <=> $node),
                (select coalesce(fingerprint, 0) from @processed done
                 where done.id = w.id and done.subscription = w.subscription),
                {message}
            from @waiting w force index (by_seq) straight_join @queues known on known.queue = w.queue
            where seq {in $seqs} and owner = $node";
        let mut found: Vec<((i64, i64), Front)> =
            self.database.query(self.sql(READING, select).bind("seqs", seqs)).await?;
        found.sort_by_key(|(order, _)| *order);
        Ok(found.into_iter().map(|(_, front)| front).collect())
    }

    /// Gives up the node's claims, and says whether any of the queues is still there.
    pub(crate) async fn give_up(&self, queues: &[QueueId]) -> Result<bool, Error> {
        let sql = |template| self.sql("release a claim", template);
        // They are locked in the same order as everywhere else.
        let release = match self.database.engine() {
            Postgres => sql("update @queues set owner = nullif(owner, $node) where queue = any(array(
                select queue from @queues where queue {in $queues} order by queue for update))"),
            Sqlite => sql("update @queues set owner = nullif(owner, $node) where queue {in $queues}"),
            Mysql => sql("update {rows} straight_join @queues q force index (primary) on q.queue = unhex(r.queue)
                set q.owner = nullif(q.owner, $node)")
            .rows(waiting::in_lock_order(queues)),
        };
        Ok(!self.database.query::<()>(release.bind("queues", queues.to_vec())).await?.is_empty())
    }

    pub(crate) async fn pass_claim(&self, queue: QueueId, to: Uuid) -> Result<(), Error> {
        let update = "update @queues set owner = $to where queue = $queue and owner = $node";
        let update = self.sql("hand a key to another node", update).bind("queue", queue);
        self.database.query::<()>(update.bind("to", to)).await.map(drop)
    }
}
