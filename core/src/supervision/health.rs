use std::fmt;

use jiff::Timestamp;
use serde::Serialize;

/// The state of one background loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LoopState {
    /// It has not reached its database or broker yet.
    Starting,
    /// It works.
    Running,
    /// It met a passing fault, and is trying again.
    Down,
    /// It met a fault that no retry can mend, which stops the service.
    Failed,
    /// It was shut down.
    Stopped,
}

/// One background loop, such as `relay` or `handle/open-account`.
#[derive(Clone, Debug, Serialize)]
pub struct LoopHealth {
    pub(crate) name: String,
    pub(crate) state: LoopState,
    pub(crate) since: Timestamp,
    pub(crate) cause: Option<String>,
}

impl LoopHealth {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its state.
    pub fn state(&self) -> LoopState {
        self.state
    }

    /// When it entered that state.
    pub fn since(&self) -> Timestamp {
        self.since
    }

    /// Why it is down or failed. A cleaner stays running, and has its last fault here.
    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref()
    }
}

/// One subscription's load on this node.
#[derive(Clone, Debug, Serialize)]
pub struct SubscriptionHealth {
    pub(crate) name: String,
    pub(crate) running: usize,
    pub(crate) lag: Option<u64>,
    pub(crate) breaker_is_open: bool,
    pub(crate) open_tenant_breakers: usize,
}

impl SubscriptionHealth {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Handler calls in progress.
    pub fn running(&self) -> usize {
        self.running
    }

    /// Messages on the broker that the subscription has not settled. `None` while that is unknown.
    pub fn lag(&self) -> Option<u64> {
        self.lag
    }

    /// Whether its [`Breaker`](crate::Breaker) is open. The service is ready all the same.
    pub fn breaker_is_open(&self) -> bool {
        self.breaker_is_open
    }

    /// How many of its tenants have an open breaker.
    pub fn open_tenant_breakers(&self) -> usize {
        self.open_tenant_breakers
    }
}

/// A snapshot of a service's loops and subscriptions.
#[derive(Clone, Debug, Serialize)]
pub struct Health {
    pub(crate) loops: Vec<LoopHealth>,
    pub(crate) subscriptions: Vec<SubscriptionHealth>,
}

impl Health {
    /// Whether every loop is running.
    pub fn is_ready(&self) -> bool {
        self.loops.iter().all(|one| one.state == LoopState::Running)
    }

    /// Whether the service is still at work. An outage does not change this, since a restart would
    /// not help.
    pub fn is_live(&self) -> bool {
        !self.loops.iter().any(|one| matches!(one.state, LoopState::Failed | LoopState::Stopped))
    }

    /// Every loop.
    pub fn loops(&self) -> &[LoopHealth] {
        &self.loops
    }

    /// Every subscription.
    pub fn subscriptions(&self) -> &[SubscriptionHealth] {
        &self.subscriptions
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for LoopHealth { name, state, cause, .. } in &self.loops {
            match cause {
                Some(cause) => writeln!(f, "{name}: {state:?} ({cause})")?,
                None => writeln!(f, "{name}: {state:?}")?,
            }
        }
        for SubscriptionHealth { name, breaker_is_open, open_tenant_breakers, .. } in
            &self.subscriptions
        {
            if *breaker_is_open {
                writeln!(f, "{name}: its breaker is open")?;
            }
            if *open_tenant_breakers > 0 {
                writeln!(f, "{name}: tenants with an open breaker: {open_tenant_breakers}")?;
            }
        }
        Ok(())
    }
}
