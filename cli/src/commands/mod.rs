mod acting;
mod doctor;
mod listing;
mod schedules;
mod serving;
mod subscriptions;
mod tail;

use std::path::Path;

use clap::CommandFactory;
use ferrybox::admin::{Action, State};
use ferrybox::jiff::Timestamp;
use ferrybox::{Dialect, Outbox};
use serde_json::json;

use crate::args::{Args, Command, Cron, Dead, MessageAction, Shared};
use crate::input::Text;
use crate::{Failure, output};

pub(crate) async fn run(Args { shared, command }: Args) -> Result<(), Failure> {
    match command {
        Command::Migrate { print, from } => migrate(&shared, print, from).await,
        Command::Relay(options) => serving::relay(shared, options).await,
        Command::Publish { file } => publish(&shared, &file).await,
        Command::Tail { pattern, subscription } => {
            tail::run(shared.broker()?, pattern, subscription).await
        }
        Command::Status { check } => listing::status(&shared, check).await,
        Command::Doctor => doctor::run(&shared).await,
        Command::Show { id } => listing::show(&shared, id).await,
        Command::Messages(messages) => match messages.command {
            None => listing::messages(&shared, messages.state, &messages.listing).await,
            Some(MessageAction::Retry(which)) => {
                acting::apply(&shared, Action::RetryNow, which.state, &which.selection).await
            }
            Some(MessageAction::Discard(which)) => {
                acting::apply(&shared, Action::Discard, which.state, &which.selection).await
            }
            Some(MessageAction::Replay(which)) => {
                acting::apply(&shared, Action::Replay, State::Unrouted, &which).await
            }
            Some(MessageAction::Cancel(which)) => {
                acting::apply(&shared, Action::Discard, State::Scheduled, &which).await
            }
            Some(MessageAction::MarkHandled(which)) => {
                acting::apply(&shared, Action::MarkHandled, State::Waiting, &which).await
            }
        },
        Command::Dead(dead) => match dead {
            Dead::List { listing, broker: true } => listing::on_broker(&shared, &listing).await,
            Dead::List { listing, .. } => {
                listing::messages(&shared, Some(State::Dead), &listing).await
            }
            Dead::Replay { selection, broker: true, with_requests } => {
                acting::replay_on_broker(&shared, &selection, with_requests).await
            }
            Dead::Replay { selection, with_requests, .. } => {
                acting::replay_dead(&shared, &selection, with_requests).await
            }
            Dead::Discard(which) => {
                acting::apply(&shared, Action::Discard, State::Dead, &which).await
            }
            Dead::MarkHandled(which) => {
                acting::apply(&shared, Action::MarkHandled, State::Dead, &which).await
            }
        },
        Command::Schedules { command } => schedules::run(&shared, command).await,
        Command::Subscriptions { command } => subscriptions::run(&shared, command).await,
        Command::Dashboard(options) => serving::dashboard(&shared, options).await,
        Command::Cron(cron) => next_occurrences(&shared, cron),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "ferrybox", &mut script);
            std::io::Write::write_all(&mut std::io::stdout(), &script)
                .map_err(Failure::io("write the output"))
        }
    }
}

async fn migrate(shared: &Shared, print: bool, from: u32) -> Result<(), Failure> {
    if print {
        let dialect = if shared.database.is_some() {
            shared.database()?.dialect()
        } else {
            Dialect::Postgres
        };
        return output::lines(dialect.migration_sql(&shared.namespace, from)?.trim_end());
    }
    shared.database()?.migrate().await?;
    output::either(shared.json, &json!({}), "The tables are up to date.")
}

async fn publish(shared: &Shared, file: &Path) -> Result<(), Failure> {
    let database = shared.database()?;
    let events = Text::read(file)?.events()?;
    database.check_schema().await?;
    let outcomes = Outbox::new("ferrybox", &database).bus().publish_messages(events).await;
    let ids = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
    let said = format!("Published {}.", output::counted(ids.len() as u64, "event"));
    output::either(shared.json, &json!({ "count": ids.len(), "ids": ids }), &said)
}

fn next_occurrences(
    shared: &Shared,
    Cron::Next { expression, zone, after, count }: Cron,
) -> Result<(), Failure> {
    let cron = ferrybox::Cron::new(&expression, &zone)?;
    let mut next = cron.upcoming(after.unwrap_or_else(Timestamp::now)).take(count as usize);
    let written =
        |next: &ferrybox::jiff::ZonedDateTime| next.strftime("%Y-%m-%dT%H:%M:%S%:z").to_string();
    if shared.json {
        return output::json(&next.map(|next| written(&next)).collect::<Vec<_>>());
    }
    next.try_for_each(|next| output::lines(&format!("{}  {}", written(&next), next.strftime("%a"))))
}

fn changed(
    shared: &Shared,
    existed: bool,
    done: &str,
    what: &str,
    name: &str,
) -> Result<(), Failure> {
    if !existed {
        return Err(Failure::NotFound(format!("there is no {what} named {name:?}")));
    }
    crate::output::either(shared.json, &serde_json::json!({}), &format!("{done} {name}."))
}
