//! Makes sends queue their messages in the order of the calls, whichever of them are cancelled.

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Completes when a send ends. A cancelled send passes on the one that it was waiting for.
struct End(oneshot::Receiver<End>);

#[derive(Default)]
pub(crate) struct Turns(Mutex<Option<End>>);

impl Turns {
    pub(crate) fn take(&self) -> Turn {
        let (done, end) = oneshot::channel();
        Turn { earlier: self.0.lock().replace(End(end)), done: Some(done) }
    }
}

/// Lasts until it is dropped.
pub(crate) struct Turn {
    earlier: Option<End>,
    done: Option<oneshot::Sender<End>>,
}

impl Turn {
    pub(crate) async fn come(&mut self) {
        while let Some(End(earlier)) = &mut self.earlier {
            self.earlier = earlier.await.ok();
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // Skipping the sends that have ended keeps the chain short.
        while let Some(End(earlier)) = &mut self.earlier
            && let Ok(before) = earlier.try_recv()
        {
            self.earlier = Some(before);
        }
        if let Some(earlier) = self.earlier.take().filter(|End(earlier)| !earlier.is_terminated())
            && let Some(done) = self.done.take()
        {
            let _ = done.send(earlier);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_cancelled_send_does_not_let_a_later_one_overtake() {
        let turns = Turns::default();
        let [first, second, third, mut last] = std::array::from_fn(|_| turns.take());
        drop((second, third));
        assert_eq!(last.come().now_or_never(), None);
        drop(first);
        assert_eq!(last.come().now_or_never(), Some(()));
    }
}
