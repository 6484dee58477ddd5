//! Claims on queues, and the messages at their fronts.

use std::collections::HashSet;

use ferrybox_core::internal::{Claims, Fingerprint, GroupSize, Head, Item, QueueId, Remaining};
use ferrybox_core::{Error, Message};
use ferrybox_diesel::internal::{Session, Statement, wait_of};

use crate::record::Recorder;

/// Whether the node `$1` may claim the queue `known`. It may claim its own again, so a claim that
/// it has lost track of does not stay taken, and another node can hand it one.
pub(crate) const CLAIMABLE: &str = "coalesce(
    (select 1 from @nodes node where node.id = known.owner and not gone and node.id <> $1), 0) <> 1";

/// Takes the claim for the node `$1`. A claim that a dead node left makes the queue a suspect.
pub(crate) const TAKE_CLAIM: &str =
    "set suspect = suspect or coalesce(owner <> $1, false), owner = $1";

/// The type of the first message of the queue `known`, if that may run in a group.
const GROUPED_TYPE: &str = "(select case when attempts = 0 and not suspect then type end
    from @waiting w where w.queue = known.queue order by rank, seq limit 1)";

type Front = (QueueId, bool, u32, bool, u32, Option<i64>, Message);

const MOST_BYTES_READ: usize = 8 << 20;

/// The queues that the node `$1` may claim for the subscription `$2`, other than `$3`.
fn free() -> String {
    format!("from @queues known where subscription = $2 and not (queue {{in $3}}) and {CLAIMABLE}")
}

impl Recorder {
    fn claiming(&self, template: String, queues: Vec<QueueId>) -> Statement {
        let statement = self.database.sql("claim waiting deliveries", template);
        statement.bind(self.node).bind(&*self.subscription).bind(queues)
    }

    pub(crate) async fn claim(
        &self,
        limit: usize,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Claims, Error> {
        let take = format!(
            "update @queues {TAKE_CLAIM} where queue {{among}}
                 select queue {} and due_at <= {{now}} order by due_at limit $4 {{skip_locked}}
             {{end_among}} returning queue",
            free()
        );
        let mut transaction = self.database.transaction().await?;
        let queues: Vec<QueueId> =
            transaction.query(self.claiming(take, except.to_vec()).bind(limit)).await?;
        let mut jobs: Vec<_> = queues.iter().map(|queue| vec![*queue]).collect();
        let next_due = if queues.len() < limit {
            let next = format!("select due_at - {{now}} {} order by due_at limit 1", free());
            transaction.query(self.claiming(next, [except, &queues].concat())).await?.pop()
        } else {
            if let Some(group_size) = group_size {
                self.gather(&mut transaction, &mut jobs, except, group_size).await?;
            }
            Some(0)
        };
        transaction.commit().await?;
        Ok(Claims { jobs, next_due: next_due.map(wait_of) })
    }

    /// Gives one job more queues, whose first messages can run in a group with its own.
    async fn gather(
        &self,
        transaction: &mut Session,
        jobs: &mut [Vec<QueueId>],
        except: &[QueueId],
        group_size: &GroupSize<'_>,
    ) -> Result<(), Error> {
        let claimed = jobs.concat();
        let types =
            format!("select queue, {GROUPED_TYPE} from @queues known where queue {{in $3}}");
        let types: Vec<(QueueId, Option<String>)> =
            transaction.query(self.claiming(types, claimed.clone())).await?;
        let mut typed = types.into_iter().filter_map(|(queue, name)| Some((queue, name?)));
        let Some((first, event_type)) = typed.find(|(_, name)| group_size(name) > 1) else {
            return Ok(());
        };
        let take = format!(
            "update @queues {TAKE_CLAIM} where queue {{among}}
                 select queue from (
                     select queue, suspect, owner {} and due_at <= {{now}}
                     order by due_at limit $4 {{skip_locked}}
                 ) known where coalesce(owner = $1, true) and {GROUPED_TYPE} = $5
             {{end_among}} returning queue",
            free()
        );
        let take = self.claiming(take, [except, &claimed].concat());
        let more =
            transaction.query(take.bind(group_size(&event_type) - 1).bind(event_type)).await?;
        if let Some(job) = jobs.iter_mut().find(|job| job[0] == first) {
            job.extend::<Vec<QueueId>>(more);
        }
        Ok(())
    }

    pub(crate) async fn heads(&self, queues: &[QueueId], each: usize) -> Result<Vec<Head>, Error> {
        // A marker that this node set itself is no crash: the node is still here.
        let read = self.database.sql(
            "read waiting deliveries",
            "select queue, is_due, attempts, suspect, crashes,
                 (select coalesce(fingerprint, 0) from @processed done
                  where done.id = front.id and done.subscription = front.subscription),
                 {message}
             from (
                 select w.queue, w.subscription, w.due_at <= {now} as is_due, attempts, suspect,
                     crashes - case when alone_on = $2 then 1 else 0 end as crashes, rank, seq,
                     sum(length(payload)) over (order by rank, seq) - length(payload) as bytes_ahead,
                     {message}
                 from @queues known join @waiting w on w.seq {among}
                     select seq from @waiting where queue = known.queue order by rank, seq limit $3
                 {end_among}
                 where known.queue {in $1} and owner = $2
             ) front where bytes_ahead < $4 order by rank, seq",
        );
        let read = read.bind(queues.to_vec()).bind(self.node).bind(each).bind(MOST_BYTES_READ);
        let rows: Vec<Front> = self.database.query(read).await?;
        let (mut heads, mut stopped) = (Vec::new(), HashSet::new());
        for (queue, is_due, attempts, suspect, crashes, known_as, message) in rows {
            if !is_due {
                stopped.insert(queue);
            } else if !stopped.contains(&queue) {
                // An id with no fingerprint stands for any event.
                let known_as = known_as.map(|known| {
                    if known == 0 { message.fingerprint() } else { Fingerprint(known) }
                });
                heads.push(Head {
                    item: Item { queue, message },
                    attempts,
                    known_as,
                    suspect,
                    crashes,
                });
            }
        }
        Ok(heads)
    }

    pub(crate) async fn release(&self, queues: &[QueueId]) -> Result<Remaining, Error> {
        // They are locked in the same order as everywhere else.
        let release = self.database.sql(
            "release a claim",
            "update @queues set owner = nullif(owner, $2) where queue {among}
                 select queue from @queues where queue {in $1} order by queue {for_update}
             {end_among} returning 1",
        );
        let found =
            self.database.query::<()>(release.bind(queues.to_vec()).bind(self.node)).await?;
        Ok(if found.is_empty() { Remaining::None } else { Remaining::Some })
    }
}
