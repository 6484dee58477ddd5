//! The command line.

mod moment;
pub(crate) mod sagas;
mod selecting;
pub(crate) mod tenants;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Parser, Subcommand};
use ferrybox::admin::{Admin, Grouping, SensitiveFields, State};
use ferrybox::jiff::Timestamp;
use ferrybox::{Database, EventId, Pattern, Transport};
pub(crate) use selecting::{InState, Listing, Matching, Selection};

use crate::Failure;

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 bad usage or input, 3 not found, 4 `status --check` or `doctor` found trouble.";

const OPTIONAL_DATABASE_TIME: std::time::Duration = std::time::Duration::from_secs(5);

/// Runs and operates a ferrybox outbox and inbox.
#[derive(Parser)]
#[command(name = "ferrybox", version, after_help = EXIT_CODES)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) shared: Shared,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Options for every command")]
pub(crate) struct Shared {
    /// A PostgreSQL URL or connection string, a mysql:// or mariadb:// URL, or the path of a SQLite file
    #[arg(long, global = true, value_name = "URL", env = "DATABASE_URL", hide_env_values = true)]
    pub(crate) database: Option<String>,
    /// An amqp://, kafka://, nats:// or sb:// URL, or a Service Bus connection string
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "FERRYBOX_TRANSPORT",
        hide_env_values = true
    )]
    pub(crate) transport: Option<String>,
    /// The schema on PostgreSQL, or the tables' prefix elsewhere
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        env = "FERRYBOX_NAMESPACE",
        default_value = "ferrybox"
    )]
    pub(crate) namespace: String,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl Shared {
    pub(crate) fn database(&self) -> Result<Database, Failure> {
        let url = self.database.as_deref().filter(|url| !url.is_empty());
        let url = url
            .ok_or_else(|| Failure::Input("give --database URL, or set DATABASE_URL".to_owned()))?;
        Ok(Database::builder().namespace(&self.namespace).url(url)?)
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        self.transport
            .as_ref()
            .is_some_and(|url| url.trim().to_ascii_lowercase().starts_with("memory:"))
    }

    pub(crate) fn broker(&self) -> Result<Arc<dyn Transport>, Failure> {
        let url = self.transport.as_deref().filter(|url| !url.is_empty());
        let url = url.ok_or_else(|| {
            Failure::Input("give --transport URL, or set FERRYBOX_TRANSPORT".to_owned())
        })?;
        if self.is_in_memory() {
            let reason =
                "memory: reaches only its own process, so nobody could listen; give a broker's URL";
            return Err(Failure::Input(reason.to_owned()));
        }
        Ok(ferrybox::transport_from_url(url)?)
    }

    pub(crate) async fn admin(&self) -> Result<Admin, Failure> {
        let user = std::env::var("USER").or_else(|_| std::env::var("USERNAME"));
        let admin = Admin::new(&self.database()?)
            .acting_as(&user.map_or("cli".to_owned(), |user| format!("{user} (cli)")));
        admin.check().await?;
        Ok(admin)
    }

    /// With the broker too, if one was given, which knows what waits for a subscription that is down.
    pub(crate) async fn admin_with_broker(&self) -> Result<Admin, Failure> {
        let admin = self.admin().await?;
        Ok(self.broker().into_iter().fold(admin, Admin::with_transport))
    }

    /// The database may know of sensitive fields that a message from a broker does not list.
    pub(crate) async fn sensitive_fields(&self) -> SensitiveFields {
        let read = async { self.admin().await.ok()?.sensitive_fields().await.ok() };
        let fields = tokio::time::timeout(OPTIONAL_DATABASE_TIME, read).await.ok().flatten();
        if fields.is_none() && self.database.as_ref().is_some_and(|url| !url.is_empty()) {
            crate::output::note(
                "The database cannot be read, so only the fields that a message itself lists are masked.",
            );
        }
        fields.unwrap_or_default()
    }
}

fn whole_id(text: &str) -> Result<EventId, &'static str> {
    text.trim()
        .parse()
        .map_err(|_| "it is not a whole id; `ferrybox search` takes part of one, or a foreign one")
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Create ferrybox's tables, or bring them up to date
    Migrate {
        /// Print the SQL and change nothing; it is for the kind of --database, or else PostgreSQL
        #[arg(long)]
        print: bool,
        /// Print only the SQL for tables that are at this version
        #[arg(long, requires = "print", value_name = "VERSION", default_value_t = 0)]
        from: u32,
    },
    /// Move messages from the outbox to a broker, and run the schedules, until stopped
    Relay(Relay),
    /// Put CloudEvents into the outbox, all or nothing
    Publish {
        /// One JSON event, an array or JSON Lines; - for standard input
        file: PathBuf,
        /// Publish events whose sensitive fields are "***", as they are
        #[arg(long)]
        allow_masked: bool,
    },
    /// Print matching messages from a broker, one CloudEvents JSON object a line
    Tail(Tail),
    /// Show the backlog and the keys that are stuck
    Status {
        /// Exit with 4 if anything needs attention
        #[arg(long)]
        check: bool,
    },
    /// Look for risks in the database's and the broker's settings; it changes nothing
    Doctor,
    /// List messages, or act on those that are not dead
    Messages(Box<Messages>),
    /// Show one message: its payload, its states, its cause and what followed
    Show {
        /// The message's id
        #[arg(value_parser = whole_id)]
        id: EventId,
    },
    /// Find messages in every state, by an id or its start, a key, a tenant, or part of an error or payload
    Search {
        /// What to look for
        #[arg(allow_negative_numbers = true)]
        text: String,
    },
    /// Show what caused what, with each subscription's outcome
    Timeline {
        /// A correlation id, or the id of one of its messages
        id: String,
    },
    /// Write messages as JSON Lines that `publish` reads
    Export(Box<Export>),
    /// List what operators have done
    Actions(Actions),
    /// List, group, edit, replay or discard dead letters
    #[command(subcommand)]
    Dead(Dead),
    /// List the tenants with the largest backlogs; pause or resume one
    Tenants {
        #[command(subcommand)]
        command: Option<tenants::Tenants>,
    },
    /// Count sagas' instances by state; list, show or abort them
    Sagas {
        #[command(subcommand)]
        command: Option<sagas::Sagas>,
    },
    /// List or change recurring messages
    Schedules {
        #[command(subcommand)]
        command: Option<Schedules>,
    },
    /// List, pause, resume or retire subscriptions
    Subscriptions {
        #[command(subcommand)]
        command: Option<Subscriptions>,
    },
    /// Serve the dashboard, and print a link to it
    Dashboard(Dashboard),
    /// Try a cron expression; it needs no database
    #[command(subcommand)]
    Cron(Cron),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Args)]
pub(crate) struct Relay {
    /// Read the settings from this TOML file, in place of FERRYBOX_* variables
    #[arg(long, value_name = "FILE")]
    pub(crate) settings: Option<PathBuf>,
    /// Serve /livez, /readyz and Prometheus /metrics here, as in 127.0.0.1:9464
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: Option<SocketAddr>,
}

#[derive(clap::Args)]
pub(crate) struct Dashboard {
    /// The address to serve on. The token is a fresh one, or FERRYBOX_DASHBOARD_TOKEN
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7667")]
    pub(crate) listen: SocketAddr,
    /// Refuse every action
    #[arg(long)]
    pub(crate) read_only: bool,
}

#[derive(Subcommand)]
pub(crate) enum Cron {
    /// Print the next occurrences, one a line
    Next {
        /// Five fields, or six with seconds first
        expression: String,
        /// An IANA time zone
        #[arg(long, default_value = "UTC")]
        zone: String,
        /// Start after this RFC 3339 time, not now
        #[arg(long, value_name = "TIME")]
        after: Option<Timestamp>,
        /// Run nothing before this time
        #[arg(long, value_name = "TIME", value_parser = moment::moment)]
        start: Option<Timestamp>,
        /// Run nothing after it
        #[arg(long, value_name = "TIME", value_parser = moment::moment)]
        end: Option<Timestamp>,
        /// Leave out these weekdays and dates, as in sat,sun,2027-12-25
        #[arg(long, value_name = "DAYS")]
        closed: Vec<String>,
        /// Move a closed day's runs to the next open day
        #[arg(long = "move", requires = "closed")]
        moves: bool,
        /// How many to print
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
        count: u32,
    },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Messages {
    #[command(subcommand)]
    pub(crate) command: Option<MessageAction>,
    /// pending, scheduled, waiting, sent, processed, unrouted or dead; by default, the first of each
    #[arg(long)]
    pub(crate) state: Option<State>,
    #[command(flatten)]
    pub(crate) listing: Listing,
}

#[derive(Subcommand)]
pub(crate) enum MessageAction {
    /// End the wait of waiting, scheduled or held pending messages
    Retry(InState),
    /// Send unrouted messages again
    Replay(Selection),
    /// Cancel delayed messages
    Cancel(Selection),
    /// Delete waiting, pending or unrouted messages
    Discard(InState),
    /// Record waiting messages as processed, without running their handler
    MarkHandled(Selection),
}

#[derive(Subcommand)]
pub(crate) enum Dead {
    /// List them, newest first
    List {
        #[command(flatten)]
        listing: Listing,
        /// Those that a subscription with no inbox left on its broker
        #[arg(long, requires = "subscription")]
        broker: bool,
    },
    /// Count them by cause, ignoring ids and numbers
    Groups {
        /// cause, subscription or type
        #[arg(long, default_value = "cause")]
        by: Grouping,
    },
    /// Change one's payload, and replay it
    Edit(Edit),
    /// Give them fresh attempts, with just the subscription that failed
    Replay {
        #[command(flatten)]
        selection: Selection,
        /// Up to 1,000 that a subscription with no inbox left on its broker
        #[arg(long, requires = "subscription", conflicts_with = "ids")]
        broker: bool,
        /// Also the requests among them, whose callers were told that they failed
        #[arg(long)]
        with_requests: bool,
    },
    /// Delete them
    Discard(Selection),
    /// Record them as processed, without running their handler
    MarkHandled(Selection),
}

#[derive(Subcommand)]
pub(crate) enum Schedules {
    /// List them, with their next and last runs
    List,
    /// Run one now, and leave its next run as it is
    Trigger { name: String },
    /// Stop one until it is resumed
    Pause { name: String },
    /// End a pause
    Resume { name: String },
    /// Change when one runs, until its declaration changes
    Edit {
        name: String,
        /// The new cron expression
        expression: String,
        /// The new time zone
        #[arg(long)]
        zone: Option<String>,
    },
    /// Remove one; a declared one returns when its service next starts
    Delete { name: String },
    /// Stop all of them
    Freeze,
    /// End a freeze
    Thaw,
}

#[derive(Subcommand)]
pub(crate) enum Subscriptions {
    /// List them, with their instances
    List,
    /// Stop one's handlers on every node
    Pause { name: String },
    /// End a pause
    Resume { name: String },
    /// Stop keeping messages of types that none of its running instances handles
    DropTypes { name: String },
    /// Forget one that no longer runs
    Retire { name: String },
}

#[derive(clap::Args)]
pub(crate) struct Tail {
    /// An event's name; * stands for one word, and a final ** for one or more
    pub(crate) pattern: Pattern,
    /// Go on where the last tail of this name left off. It gets copies, and no service's messages
    #[arg(long, value_name = "NAME")]
    pub(crate) subscription: Option<String>,
    /// Empty the queue that an earlier version of tail made under that name. Never give a service's
    #[arg(long, requires = "subscription")]
    pub(crate) adopt: bool,
}

#[derive(clap::Args)]
pub(crate) struct Export {
    /// The messages' ids; by default, all that match
    pub(crate) ids: Vec<EventId>,
    /// The state that they are in
    #[arg(long, default_value = "dead")]
    pub(crate) state: State,
    #[command(flatten)]
    pub(crate) matching: Matching,
    /// Write a new file that only you can read, in place of the standard output
    #[arg(long, short, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Leave sensitive fields in clear, so that it can be published again. This is logged
    #[arg(long)]
    pub(crate) unmasked: bool,
}

#[derive(clap::Args)]
pub(crate) struct Edit {
    /// The dead letter's id
    pub(crate) id: EventId,
    /// Whose it is, if it is dead for several subscriptions
    #[arg(long, value_name = "NAME")]
    pub(crate) subscription: Option<String>,
    /// Take the new payload from this file, or - for standard input, in place of $EDITOR
    #[arg(long, value_name = "FILE")]
    pub(crate) payload: Option<PathBuf>,
    /// Print the payload to edit, and change nothing
    #[arg(long, conflicts_with = "payload")]
    pub(crate) print: bool,
}

#[derive(clap::Args)]
pub(crate) struct Actions {
    /// Print the ids of the messages that this action changed
    #[arg(conflicts_with_all = ["before", "limit"])]
    pub(crate) action: Option<ferrybox::uuid::Uuid>,
    /// Only those before this time
    #[arg(long, value_name = "TIME", value_parser = moment::moment)]
    pub(crate) before: Option<Timestamp>,
    /// How many to list
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub(crate) limit: u16,
}
