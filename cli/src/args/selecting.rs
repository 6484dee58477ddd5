//! The arguments that say which messages.

use ferrybox::EventId;
use ferrybox::admin::{Cursor, Filter, Kind, State, Steps};
use ferrybox::jiff::Timestamp;

use super::moment::moment;

#[derive(clap::Args)]
pub(crate) struct Listing {
    #[command(flatten)]
    pub(crate) matching: Matching,
    /// How many to list
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub(crate) limit: u16,
    /// Go on where an earlier listing ended
    #[arg(long, value_name = "CURSOR", allow_hyphen_values = true)]
    pub(crate) after: Option<Cursor>,
}

#[derive(clap::Args)]
pub(crate) struct InState {
    /// The state that they are in
    #[arg(long, default_value = "waiting")]
    pub(crate) state: State,
    #[command(flatten)]
    pub(crate) selection: Selection,
}

#[derive(clap::Args)]
pub(crate) struct Selection {
    /// The messages' ids; or give a filter, or --all
    pub(crate) ids: Vec<EventId>,
    #[command(flatten)]
    pub(crate) matching: Matching,
    /// Every one
    #[arg(long, conflicts_with = "ids")]
    pub(crate) all: bool,
    /// Do not ask before something that cannot be undone
    #[arg(long, short)]
    pub(crate) yes: bool,
    /// Only this many, oldest first
    #[arg(long, value_name = "COUNT", conflicts_with = "ids", value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) limit: Option<u64>,
    /// At most this many a second
    #[arg(long, value_name = "COUNT", conflicts_with = "ids")]
    rate: Option<f64>,
    /// Say what it would do, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
}

#[derive(clap::Args)]
pub(crate) struct Matching {
    /// Only this event name
    #[arg(long = "type", value_name = "NAME")]
    event_type: Option<String>,
    /// Only this subscription
    #[arg(long, value_name = "NAME")]
    pub(crate) subscription: Option<String>,
    /// Only this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only this key
    #[arg(long)]
    key: Option<String>,
    /// Only this correlation id
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Only immediate, delayed or recurring ones
    #[arg(long)]
    kind: Option<Kind>,
    /// Only this error, in which N stands for any id or number, as `dead groups` prints it
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cause: Option<String>,
    /// Only those of no subscription, as dead letters that could not be sent
    #[arg(long, conflicts_with = "subscription")]
    unsent: bool,
    /// Only from this time on: 2h or '2 hours ago', yesterday, '2026-01-31 09:00' here, or 'in 2h'
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<Timestamp>,
    /// Only before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<Timestamp>,
}

impl Selection {
    pub(crate) fn steps(&self) -> Steps {
        let steps = self.limit.into_iter().fold(Steps::default(), Steps::limit);
        self.rate.into_iter().fold(steps, Steps::rate)
    }
}

impl Matching {
    pub(crate) fn filter(&self, state: State) -> Filter {
        let mut filter = Filter::new(state);
        (filter.event_type, filter.subscription) =
            (self.event_type.clone(), self.subscription.clone());
        (filter.tenant, filter.key) = (self.tenant.clone(), self.key.clone());
        (filter.correlation_id, filter.kind) = (self.correlation_id.clone(), self.kind);
        (filter.since, filter.until) = (self.since, self.until);
        (filter.cause, filter.unsent) = (self.cause.clone(), self.unsent);
        filter
    }
}
