//! Shares the handlers' connections out among subscriptions.
//!
//! One that has no connection may always take one, so that none waits behind another's slow handlers,
//! and a handler can await another's reply. Beyond that, all together keep to a limit, and a free
//! connection goes to the one that has fewest.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) struct Shares {
    limit: usize,
    users: Mutex<HashMap<String, User>>,
}

#[derive(Default)]
struct User {
    held: usize,
    /// At most one for each of its handler slots.
    waiting: VecDeque<oneshot::Sender<Share>>,
}

/// The right to one connection, until it is dropped.
pub(crate) struct Share {
    shares: Arc<Shares>,
    subscription: String,
}

impl Shares {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, users: Mutex::default() })
    }

    pub(crate) async fn take(self: &Arc<Self>, subscription: &str) -> Option<Share> {
        let (grant, granted) = oneshot::channel();
        self.users.lock().entry(subscription.to_owned()).or_default().waiting.push_back(grant);
        self.grant();
        granted.await.ok()
    }

    fn grant(self: &Arc<Self>) {
        // The lock is let go before each send, since a share that nobody awaits is dropped there.
        while let Some((subscription, grant)) = self.next() {
            let _ = grant.send(Share { shares: self.clone(), subscription });
        }
    }

    fn next(&self) -> Option<(String, oneshot::Sender<Share>)> {
        let mut users = self.users.lock();
        users.values_mut().for_each(|user| user.waiting.retain(|grant| !grant.is_closed()));
        let total: usize = users.values().map(|user| user.held).sum();
        let waiting = users.iter_mut().filter(|(_, user)| !user.waiting.is_empty());
        let (name, user) = waiting.min_by_key(|(_, user)| user.held)?;
        if user.held > 0 && total >= self.limit {
            return None;
        }
        user.held += 1;
        Some((name.clone(), user.waiting.pop_front()?))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut users = self.shares.users.lock();
        if let Some(user) = users.get_mut(&self.subscription) {
            user.held -= 1;
            if user.held == 0 && user.waiting.is_empty() {
                users.remove(&self.subscription);
            }
        }
        drop(users);
        self.shares.grant();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn each_gets_one_and_a_free_one_goes_to_who_has_fewest() {
        let shares = Shares::new(4);
        let take = |name| shares.take(name).now_or_never().flatten();
        let mut slow: Vec<_> = (0..6).filter_map(|_| take("slow")).collect();
        let quick = take("quick");
        assert!(slow.len() == 4 && quick.is_some());
        let mut more = ["slow", "quick"].map(|name| Box::pin(shares.take(name)));
        assert!(more.iter_mut().all(|waiting| waiting.now_or_never().is_none()));
        slow.truncate(2);
        assert!((&mut more[0]).now_or_never().is_none());
        assert!((&mut more[1]).now_or_never().is_some());
    }
}
