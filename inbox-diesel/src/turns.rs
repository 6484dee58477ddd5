//! Claims for the tenants whose turn it is.

use ferrybox_core::internal::{GroupSize, QueueId, Survey, Turns};
use ferrybox_core::{Error, TenantId};
use ferrybox_diesel::internal::{Session, wait_of, waiting};

use crate::sql::Recorder;

type Job = Vec<(QueueId, TenantId)>;

impl Recorder {
    pub(crate) async fn claim_in_turn(
        &self,
        turns: &Turns,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Vec<Job>, Error> {
        let mut transaction = self.database.transaction().await?;
        let (mut jobs, mut companions) = (Vec::<Job>::new(), &turns.companions[..]);
        for (tenant, limit) in &turns.jobs {
            let queues =
                self.take_of_tenant(&mut transaction, (tenant, *limit), None, except).await?;
            let mut own: Vec<Job> =
                queues.iter().map(|queue| vec![(*queue, tenant.clone())]).collect();
            // Only what is left after the tenant's slots are filled goes into groups.
            if let Some(group_size) = group_size.filter(|_| queues.len() == *limit) {
                let types = self.grouped_types(&mut transaction, &queues).await?;
                let mut taken = [except, &queues].concat();
                for job in &mut own {
                    let event_type = types
                        .iter()
                        .find(|(queue, _)| *queue == job[0].0)
                        .and_then(|(_, name)| name.as_deref());
                    let Some((event_type, size @ 2..)) =
                        event_type.map(|name| (name, group_size(name)))
                    else {
                        continue;
                    };
                    let tenants: Vec<_> =
                        [tenant].into_iter().chain(std::mem::take(&mut companions)).collect();
                    self.fill(&mut transaction, job, (event_type, size), &tenants, &taken).await?;
                    if job.len() < size {
                        break;
                    }
                    taken.extend(job.iter().skip(1).map(|(queue, _)| *queue));
                }
            }
            jobs.append(&mut own);
        }
        transaction.commit().await.map(|()| jobs)
    }

    /// Makes a job's group up to its size, with an equal part from each tenant.
    async fn fill(
        &self,
        transaction: &mut Session,
        job: &mut Job,
        (event_type, size): (&str, usize),
        tenants: &[&TenantId],
        except: &[QueueId],
    ) -> Result<(), Error> {
        for (index, tenant) in tenants.iter().enumerate() {
            let part = (size - job.len()).div_ceil(tenants.len() - index);
            if part > 0 {
                let more = self
                    .take_of_tenant(transaction, (tenant, part), Some(event_type), except)
                    .await?;
                job.extend(more.into_iter().map(|queue| (queue, (*tenant).clone())));
            }
        }
        Ok(())
    }

    pub(crate) async fn survey(
        &self,
        after: Option<&TenantId>,
        limit: usize,
    ) -> Result<Survey, Error> {
        let mut transaction = self.database.transaction().await?;
        // In this order, a queue that falls due between the two is found by both.
        let next_due = self.next_to_fall_due(&mut transaction).await?.map(wait_of);
        let tenants = self.tenants_due(&mut transaction, after, limit).await?;
        transaction.commit().await.map(|()| Survey { tenants, next_due })
    }

    pub(crate) async fn refile(&self, queues: &[QueueId]) -> Result<(), Error> {
        let mut transaction = self.database.transaction().await?;
        waiting::lock(&self.database, &mut transaction, &self.subscription, queues).await?;
        waiting::settle(&self.database, &mut transaction, queues).await?;
        transaction.commit().await
    }
}
