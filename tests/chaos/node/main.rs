//! One process of the fault checker. `--upgrade-from` builds it against an earlier commit, so it
//! uses only what the first release has, but behind a feature.

#[macro_use]
mod lines;

mod consumer;
mod producer;
#[cfg(feature = "tenants")]
mod tenants;
#[cfg(feature = "sagas")]
mod transfers;
#[path = "../words.rs"]
mod words;

use std::time::Duration;

use clap::Parser;
use ferrybox::{
    BoxError, Database, Dialect, Inbox, Outbox, RetryPolicy, Service, Settings, TableChanges,
};
use tokio::signal::unix::{SignalKind, signal};

use crate::lines::Client;
use crate::words::{IDS_KEPT, LEASE, Role, Version, Without};

#[derive(Clone, Parser)]
struct Options {
    role: Role,
    version: Version,
    #[arg(env = "CHAOS_DATABASE")]
    database: String,
    #[arg(env = "CHAOS_TRANSPORT")]
    transport: String,
    /// Of all producers together
    #[arg(long)]
    rate: Option<u32>,
    #[arg(long)]
    window: Option<usize>,
    #[arg(long)]
    without: Option<Without>,
    #[cfg(feature = "sagas")]
    #[arg(long, env = "CHAOS_TRANSFERS")]
    transfers: bool,
    #[cfg(feature = "tenants")]
    #[arg(long, env = "CHAOS_TENANTS")]
    tenants: bool,
    #[cfg(feature = "sqlx")]
    #[arg(long, env = "CHAOS_SQLX")]
    sqlx: bool,
}

fn open(options: &Options) -> Result<(Database, Client), BoxError> {
    #[cfg(feature = "sqlx")]
    if options.sqlx {
        let pool = ferrybox_tests::over_sqlx::pool(&options.database);
        return Ok((Database::from_pool(pool)?, Client::Sqlx));
    }
    let database = Database::new(&options.database)?;
    let client = match database.dialect() {
        Dialect::Postgres => Client::Postgres,
        #[cfg(feature = "mysql")]
        Dialect::Mysql => Client::Mysql,
        _ => Client::Sqlite,
    };
    Ok((database, client))
}

fn settings(options: &Options) -> Result<Settings, BoxError> {
    let ids = format!("{}s", IDS_KEPT.as_secs());
    let retention = serde_json::json!({ "sent": "5s", "processed": ids, "interval": "2s" });
    let mut settings = Settings::load(serde_json::json!({ "retention": retention }))?;
    (settings.lease, settings.poll) = (LEASE, Duration::from_millis(300));
    // Only a doomed event may die: any other would leave a gap. Every crash is the checker's doing.
    settings.handlers.retry = RetryPolicy::waits([Duration::from_millis(30)]).attempts(1000);
    (settings.handlers.crash_limit, settings.handlers.timeout) = (1000, Duration::from_secs(3));
    if let Some(rows) = options.window {
        (settings.relay.window, settings.relay.batch) = (rows, rows.min(settings.relay.batch));
    }
    Ok(settings)
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), BoxError> {
    let options = Options::parse();
    // The parent holds the other end, so a node never outlives it.
    std::thread::spawn(|| {
        let _ = std::io::stdin().read_line(&mut String::new());
        std::process::exit(1);
    });
    tracing_subscriber::fmt()
        .with_env_filter(std::env::var("RUST_LOG").unwrap_or_else(|_| "ferrybox=off".to_owned()))
        .with_writer(std::io::stderr)
        .init();
    let (database, client) = open(&options)?;
    let outbox = Outbox::new("ledger", &database);
    let transport = ferrybox::transport_from_url(&options.transport)?;
    let builder =
        Service::builder("ledger", transport).settings(settings(&options)?).outbox(outbox.clone());
    let builder = match options.role {
        Role::Installer => {
            database.migrate().await?;
            return Ok(TableChanges::of::<lines::Line>("accounts").install(&outbox).await?);
        }
        Role::Producer => {
            println!("ready");
            #[cfg(feature = "sagas")]
            if options.transfers {
                tokio::spawn(transfers::ask(options.clone(), outbox.clone(), client));
            }
            producer::run(&options, &outbox, client).await;
            return Ok(());
        }
        Role::Relay => builder,
        Role::Consumer => {
            #[cfg(feature = "sagas")]
            let builder =
                if options.transfers { transfers::subscribe(builder, client) } else { builder };
            consumer::subscribe(builder.inbox(Inbox::new(&database)), &options, client)?
        }
    };
    let mut terminated = signal(SignalKind::terminate())?;
    Ok(builder.on_started(|| println!("ready")).run_until(terminated.recv()).await?)
}
