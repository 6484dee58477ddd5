//! `ferrybox sagas`.

use clap::Subcommand;
use ferrybox::jiff::Timestamp;

use super::moment::moment;

#[derive(Subcommand)]
pub(crate) enum Sagas {
    /// List instances, with those first that have been in their state for longest
    List {
        /// Only this saga's
        saga: Option<String>,
        /// Only those in this state, or unstarted, done or aborted; by default, all that have not ended
        #[arg(long)]
        state: Option<String>,
        /// Only those that have been in their state since this time, as in 2h
        #[arg(long, visible_alias = "older-than", value_name = "TIME", value_parser = moment)]
        until: Option<Timestamp>,
        /// How many to list
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100_000))]
        limit: u32,
    },
    /// Show one, with its state, timers, early messages and timeline
    Show(Instance),
    /// End one with no step, so that nothing is compensated
    Abort {
        #[command(flatten)]
        instance: Instance,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Instance {
    /// The saga's name; or by itself, the instance's UUID from a listing
    pub(crate) saga: String,
    /// The instance's id
    #[arg(allow_negative_numbers = true)]
    pub(crate) id: Option<String>,
    /// Its tenant
    #[arg(long, requires = "id")]
    pub(crate) tenant: Option<String>,
}
