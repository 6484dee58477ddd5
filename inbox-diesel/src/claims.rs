//! Claims on queues, and the messages at their fronts.

use std::collections::HashSet;

use ferrybox_core::Error;
use ferrybox_core::internal::{Claims, Fingerprint, GroupSize, Head, Item, QueueId, Remaining};
use ferrybox_diesel::internal::{Session, wait_of};

use crate::sql::Recorder;

impl Recorder {
    pub(crate) async fn claim(
        &self,
        limit: usize,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Claims, Error> {
        let mut transaction = self.database.transaction().await?;
        let queues = self.take_due(&mut transaction, limit, except).await?;
        let mut jobs: Vec<_> = queues.iter().map(|queue| vec![*queue]).collect();
        let next_due = if queues.len() < limit {
            self.next_due(&mut transaction, [except, &queues].concat()).await?
        } else {
            if let Some(group_size) = group_size {
                self.gather(&mut transaction, &mut jobs, except, group_size).await?;
            }
            Some(0)
        };
        transaction.commit().await?;
        Ok(Claims { jobs, next_due: next_due.map(wait_of) })
    }

    /// Gives the jobs of one type more queues, whose first messages can run in a group with their own.
    async fn gather(
        &self,
        transaction: &mut Session,
        jobs: &mut [Vec<QueueId>],
        except: &[QueueId],
        group_size: &GroupSize<'_>,
    ) -> Result<(), Error> {
        let claimed = jobs.concat();
        let types = self.grouped_types(transaction, &claimed).await?;
        let mut names = types.iter().filter_map(|(_, name)| name.as_deref());
        let Some(event_type) = names.find(|name| group_size(name) > 1) else { return Ok(()) };
        let is_alike = |job: &&mut Vec<QueueId>| {
            types
                .iter()
                .any(|(queue, name)| *queue == job[0] && name.as_deref() == Some(event_type))
        };
        let alike: Vec<_> = jobs.iter_mut().filter(is_alike).collect();
        let limit = group_size(event_type).saturating_sub(1) * alike.len();
        let except = [except, &claimed].concat();
        let more = self.take_alike(transaction, event_type, limit, &except).await?;
        let parts = more.chunks(more.len().div_ceil(alike.len()).max(1));
        alike.into_iter().zip(parts).for_each(|(job, part)| job.extend(part));
        Ok(())
    }

    pub(crate) async fn heads(&self, queues: &[QueueId], each: usize) -> Result<Vec<Head>, Error> {
        let rows = self.fronts(queues, each).await?;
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
        Ok(if self.give_up(queues).await? { Remaining::Some } else { Remaining::None })
    }
}
