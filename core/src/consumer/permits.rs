//! Asks the inbox for leave to start calls, so that limits hold across nodes. Calls that ask at the same
//! time share one transaction.
//!
//! Each transaction states all of this node's calls in progress, so one that is lost leaves nothing wrong
//! behind, and a dead node's calls end with its lease.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::settings::HandlerSettings;
use crate::store::{Application, Denial, Holdings, InboxSession};
use crate::supervision::LoopHandle;
use crate::{Error, ErrorKind, Limit, TenantId};

type Answer = Result<Result<Permit, Denial>, Error>;

pub(super) struct Permits {
    subscription: String,
    limit: Limit,
    tenant_limit: Limit,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    held: Holdings,
    /// Whether the inbox may have other holdings on record.
    is_unsaved: bool,
    /// At most one for each handler slot.
    questions: Vec<(TenantId, oneshot::Sender<Answer>)>,
}

/// Leave for one call, until it is dropped.
pub(super) struct Permit {
    permits: Arc<Permits>,
    tenant: TenantId,
    /// How long until its time.
    pub(super) wait: Duration,
}

impl Permits {
    /// `None` if the subscription has no limit.
    pub(super) fn new(subscription: &str, settings: &HandlerSettings) -> Option<Arc<Self>> {
        let HandlerSettings { limit, tenant_limit, .. } = *settings;
        let (subscription, (state, changed)) = (subscription.to_owned(), Default::default());
        let permits = Self { subscription, limit, tenant_limit, state, changed };
        (limit.is_set() || tenant_limit.is_set()).then(|| Arc::new(permits))
    }

    pub(super) async fn ask(&self, tenant: &TenantId) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.state.lock().questions.push((tenant.clone(), reply));
        self.changed.notify_one();
        let stopped =
            |_| Error::new(ErrorKind::Unavailable, "keep to a limit", "the service has stopped");
        answer.await.map_err(stopped)?
    }

    /// It gets over any fault by itself: the jobs that it tells of one decide what follows.
    pub(super) async fn serve(
        self: Arc<Self>,
        inbox: Arc<dyn InboxSession>,
        handle: LoopHandle,
    ) -> Result<(), Error> {
        handle.up();
        while !handle.is_stopping() {
            tokio::select! {
                () = self.changed.notified() => {}
                () = handle.stopping() => break,
            }
            if !self.apply(&*inbox).await {
                handle.sleep(Duration::from_millis(100)).await;
                self.changed.notify_one();
            }
        }
        Ok(())
    }

    /// Says whether the inbox is up to date.
    async fn apply(self: &Arc<Self>, inbox: &dyn InboxSession) -> bool {
        let (held, is_unsaved, questions) = {
            let State { held, is_unsaved, questions } = &mut *self.state.lock();
            (held.clone(), std::mem::take(is_unsaved), std::mem::take(questions))
        };
        let (wanted, replies): (Vec<_>, Vec<_>) = questions.into_iter().unzip();
        let application = Application {
            limit: self.limit,
            tenant_limit: self.tenant_limit,
            held,
            wanted: wanted.clone(),
        };
        if wanted.is_empty() && !(is_unsaved && application.counts_calls()) {
            return true;
        }
        match inbox.apply_for_calls(&self.subscription, application).await {
            Ok(decisions) => {
                for ((tenant, reply), decision) in wanted.into_iter().zip(replies).zip(decisions) {
                    let _ = reply.send(Ok(decision.map(|wait| self.permit(tenant, wait))));
                }
                true
            }
            Err(error) => {
                self.state.lock().is_unsaved = true;
                replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone()))));
                false
            }
        }
    }

    fn permit(self: &Arc<Self>, tenant: TenantId, wait: Duration) -> Permit {
        *self.state.lock().held.entry(tenant.clone()).or_default() += 1;
        Permit { permits: self.clone(), tenant, wait }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.permits.state.lock();
        if let Some(calls) = state.held.remove(&self.tenant).filter(|calls| *calls > 1) {
            state.held.insert(self.tenant.clone(), calls - 1);
        }
        state.is_unsaved = true;
        self.permits.changed.notify_one();
    }
}
