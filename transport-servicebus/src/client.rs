//! What a transport's senders and subscriptions share.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Config;
use crate::management::Management;

pub(crate) struct Client {
    pub(crate) config: Arc<Config>,
    pub(crate) management: Management,
    /// Groups whose rules this process has brought up to date.
    pub(crate) tidied: Mutex<HashSet<String>>,
}

impl Client {
    pub(crate) fn new(config: Config) -> Self {
        let config = Arc::new(config);
        Self { management: Management::new(config.clone()), config, tidied: Mutex::default() }
    }
}
