//! Claims queues for the slots that tenants have been given.

use std::collections::HashSet;

use tokio::time::Instant;

use super::finish::CONTENTION_REST;
use super::{Dispatcher, Event, Slot};
use crate::consumer::plan::Plan;
use crate::store::{GroupSize, QueueId, Turns};
use crate::{Error, TenantId};

/// From this many tenants with waiting messages, a claimed group takes some of each.
const MANY_TENANTS: usize = 64;

impl Dispatcher {
    pub(super) fn claim_in_turn(&mut self) {
        let (Some(by_tenant), Some(inbox)) =
            (&mut self.by_tenant, self.consumer.node.inbox.clone())
        else {
            return;
        };
        if !self.claiming.is_empty() || self.to_claim.is_empty() {
            return;
        }
        self.claiming = std::mem::take(&mut self.to_claim);
        let (mut turns, shares, wired) =
            (Turns::default(), &mut by_tenant.shares, &self.consumer.wired);
        for Slot { ticket, .. } in &self.claiming {
            match turns.jobs.iter_mut().find(|(tenant, _)| *tenant == ticket.tenant) {
                Some((_, jobs)) => *jobs += 1,
                None => turns.jobs.push((ticket.tenant.clone(), 1)),
            }
        }
        let may_mix = wired.has_groups()
            && !(0..wired.routes.len()).any(|route| wired.groups_by_tenant(&Plan::Route(route)));
        if may_mix && shares.stored() > MANY_TENANTS {
            let is_stored =
                |tenant: &&TenantId| shares.get(tenant).is_some_and(|share| share.is_stored());
            let is_other = |tenant: &&TenantId| {
                turns.jobs.iter().all(|(own, _)| own != *tenant)
                    && !by_tenant.paused.contains(tenant)
            };
            turns.companions = shares
                .in_turn()
                .filter(is_stored)
                .filter(is_other)
                .take(MANY_TENANTS)
                .cloned()
                .collect();
            // They have their turn now, and the next survey finds those that have more.
            turns.companions.iter().for_each(|tenant| shares.set_stored(tenant, false));
            self.claim_by(Instant::now());
        }
        let (consumer, busy) = (self.consumer.clone(), self.lines.busy());
        self.tasks.spawn(async move {
            let size = |name: &str| consumer.group_size_of_type(name);
            let size = consumer.wired.has_groups().then_some(&size as &GroupSize<'_>);
            Event::ClaimedInTurn(inbox.claim_in_turn(consumer.name(), &turns, &busy, size).await)
        });
    }

    pub(super) fn on_claimed_in_turn(
        &mut self,
        claimed: Result<Vec<Vec<(QueueId, TenantId)>>, Error>,
    ) -> Result<(), Error> {
        let (mut jobs, fault) = match claimed {
            Ok(jobs) if self.may_start() => (jobs, None),
            other => (Vec::new(), other.err()),
        };
        let mut drained = HashSet::new();
        for mut slot in std::mem::take(&mut self.claiming) {
            let tenant = slot.ticket.tenant.clone();
            let is_its =
                |job: &Vec<(QueueId, TenantId)>| job.first().is_some_and(|(_, own)| *own == tenant);
            let job = jobs.iter().position(is_its).map(|index| jobs.remove(index));
            if let Some(by_tenant) =
                self.by_tenant.as_mut().filter(|_| job.is_none() || self.surveying.wants_room())
            {
                by_tenant.shares.set_stored(&tenant, false);
            }
            let Some(job) = job else {
                self.give_back(slot.stint, None);
                drained.insert(tenant);
                continue;
            };
            let (queues, tenants): (Vec<_>, Vec<_>) = job.into_iter().unzip();
            if let Some(stint) = &mut slot.stint {
                stint.companions = tenants.into_iter().skip(1).collect();
            }
            self.start_claimed(queues, slot);
        }
        // What was stored while the claim ran has asked for a survey.
        let unneeded: Vec<_> =
            self.to_claim.extract_if(.., |slot| drained.contains(&slot.ticket.tenant)).collect();
        unneeded.into_iter().for_each(|slot| self.give_back(slot.stint, None));
        let Some(error) = fault else { return Ok(()) };
        self.claim_by(Instant::now() + CONTENTION_REST);
        self.stalled(error)
    }
}
