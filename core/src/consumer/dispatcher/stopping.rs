//! At shutdown, a handler in flight may be waiting for another of its own service: for the receiver
//! of its request, or in memory for whoever takes what it has sent. Those go on until it is done.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Dispatcher;

fn is_held(counter: &Arc<()>) -> bool {
    Arc::strong_count(counter) > 1
}

impl Dispatcher {
    fn is_in_process(&self) -> bool {
        self.consumer.node.transport.capabilities().in_process
    }

    /// Whether it will start nothing more.
    pub(super) fn is_done(&self) -> bool {
        let may_be_needed = || self.is_in_process() || self.consumer.wired.spec.takes_commands();
        self.handle.is_stopping() && !(may_be_needed() && is_held(&self.consumer.node.work.jobs))
    }

    pub(super) fn may_start(&self) -> bool {
        if !self.handle.is_stopping() {
            return true;
        }
        // A receiver keeps its share of the broker meanwhile, so it serves other callers too.
        let work = &self.consumer.node.work;
        let is_needed = work.awaiting.load(SeqCst) > 0
            || (!self.is_in_process() && is_held(&work.earlier_jobs));
        is_needed && !self.is_done()
    }

    /// What a new job holds for as long as it runs.
    pub(super) fn count_job(&self) -> Vec<Arc<()>> {
        let work = &self.consumer.node.work;
        let earlier = (!self.handle.is_stopping()).then(|| work.earlier_jobs.clone());
        earlier.into_iter().chain([work.jobs.clone()]).collect()
    }
}
