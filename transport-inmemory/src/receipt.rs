use ferrybox_core::transport::{DeadLetter, SendOutcome};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

/// Collects how each subscription settled its copy of one message, and tells the sender.
pub(crate) struct Receipt {
    index: usize,
    outcomes: mpsc::UnboundedSender<(usize, SendOutcome)>,
    progress: Mutex<(usize, Vec<DeadLetter>)>,
    _room: OwnedSemaphorePermit,
}

impl Receipt {
    pub(crate) fn new(
        index: usize,
        copies: usize,
        outcomes: mpsc::UnboundedSender<(usize, SendOutcome)>,
        room: OwnedSemaphorePermit,
    ) -> Self {
        Self { index, outcomes, progress: Mutex::new((copies, Vec::new())), _room: room }
    }

    pub(crate) fn settle(&self, failure: Option<DeadLetter>) {
        let (unsettled, failures) = &mut *self.progress.lock();
        failures.extend(failure);
        *unsettled -= 1;
        if *unsettled == 0 {
            let outcome = match failures.is_empty() {
                true => SendOutcome::Confirmed,
                false => SendOutcome::Failed(std::mem::take(failures)),
            };
            // A sender that has gone no longer needs to know.
            let _ = self.outcomes.send((self.index, outcome));
        }
    }
}
