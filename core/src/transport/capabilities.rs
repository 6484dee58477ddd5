/// The differences between transports that the code above them must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// The `messaging.system` of its spans and metrics.
    pub system: &'static str,
    /// It delivers only what a subscription's patterns match, and reports a message that nothing
    /// matches as unrouted. Otherwise it is a log: it keeps such a message for a subscription that
    /// comes later, and ferrybox skips what does not match.
    pub routes: bool,
    /// It reaches this process only. It confirms a message once every subscription has settled it,
    /// never leaves a gap between messages, and returns dead letters to the publisher.
    pub in_process: bool,
    /// It implements [`send_run`](super::Transport::send_run).
    pub sends_runs: bool,
}

impl Capabilities {
    /// A broker that keeps a log, as Kafka does.
    pub const fn log(system: &'static str) -> Self {
        Self { system, routes: false, in_process: false, sends_runs: false }
    }

    /// A broker that routes to queues, as RabbitMQ does.
    pub const fn router(system: &'static str) -> Self {
        Self { system, routes: true, in_process: false, sends_runs: false }
    }

    /// A transport with no broker.
    #[doc(hidden)]
    pub const fn in_process(system: &'static str) -> Self {
        Self { system, routes: true, in_process: true, sends_runs: false }
    }
}
