//! `ferrybox tenants`.

use clap::Subcommand;

#[derive(Subcommand)]
pub(crate) enum Tenants {
    /// List the largest backlogs in the inbox, and the paused tenants
    List {
        /// How many backlogs to list
        #[arg(long, default_value_t = Tenants::LISTED, value_parser = clap::value_parser!(u32).range(1..=1000))]
        limit: u32,
    },
    /// Stop a tenant's handlers; its messages wait in the inbox
    Pause(Target),
    /// End a tenant's pause
    Resume(Target),
}

impl Tenants {
    pub(crate) const LISTED: u32 = 20;
}

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The tenant's id
    #[arg(allow_negative_numbers = true)]
    pub(crate) tenant: String,
    /// Only in this subscription; by default, in all
    #[arg(long)]
    pub(crate) subscription: Option<String>,
}
