mod acting;
mod actions;
mod broker;
mod doctor;
mod edit;
mod entries;
mod export;
mod listing;
mod publish;
mod sagas;
mod schedules;
mod serving;
mod show;
mod status;
mod subscriptions;
mod tail;
mod tenants;

use clap::CommandFactory;
use ferrybox::Dialect;
use ferrybox::admin::{Action, State};
use ferrybox::jiff::Timestamp;
use serde_json::json;

use crate::args::{Args, Command, Cron, Dead, MessageAction, Shared};
use crate::{Failure, output};

pub(crate) async fn run(Args { shared, command }: Args) -> Result<(), Failure> {
    match command {
        Command::Migrate { print, from } => migrate(&shared, print, from).await,
        Command::Relay(options) => serving::relay(shared, options).await,
        Command::Publish { file, allow_masked } => publish::run(&shared, &file, allow_masked).await,
        Command::Tail(options) => tail::run(&shared, options).await,
        Command::Status { check } => status::run(&shared, check).await,
        Command::Doctor => doctor::run(&shared).await,
        Command::Show { id } => show::message(&shared, id).await,
        Command::Timeline { id } => show::timeline(&shared, &id).await,
        Command::Search { text } => listing::search(&shared, &text).await,
        Command::Export(options) => export::run(&shared, *options).await,
        Command::Actions(options) => actions::run(&shared, options).await,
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
            Dead::List { listing, broker: true } => broker::list(&shared, &listing).await,
            Dead::List { listing, .. } => {
                listing::messages(&shared, Some(State::Dead), &listing).await
            }
            Dead::Replay { selection, broker: true, with_requests } => {
                broker::replay(&shared, &selection, with_requests).await
            }
            Dead::Replay { selection, with_requests, .. } => {
                acting::replay_dead(&shared, &selection, with_requests).await
            }
            Dead::Groups { by } => listing::dead_groups(&shared, by).await,
            Dead::Edit(options) => edit::run(&shared, options).await,
            Dead::Discard(which) => {
                acting::apply(&shared, Action::Discard, State::Dead, &which).await
            }
            Dead::MarkHandled(which) => {
                acting::apply(&shared, Action::MarkHandled, State::Dead, &which).await
            }
        },
        Command::Tenants { command } => tenants::run(&shared, command).await,
        Command::Sagas { command } => sagas::run(&shared, command).await,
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
    let database = shared.database()?;
    let new_file = database.file().filter(|file| !file.exists());
    database.migrate().await?;
    if let Some(file) = new_file {
        let path = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        output::note(&format!("Created the SQLite file {}.", path.display()));
    }
    output::either(shared.json, &json!({}), "The tables are up to date.")
}

fn next_occurrences(
    shared: &Shared,
    Cron::Next { expression, zone, after, start, end, closed, moves, count }: Cron,
) -> Result<(), Failure> {
    let calendar = ferrybox::Calendar::from_parts(start, end, &closed.join(","), moves)?;
    let cron = ferrybox::Cron::new(&expression, &zone)?.with_calendar(calendar)?;
    say_in_words(&cron);
    let after = after.unwrap_or_else(Timestamp::now);
    if cron.next_after(after).is_none() {
        output::note("It has no run left before its end.");
    }
    let mut next = cron.upcoming(after).take(count as usize);
    let written =
        |next: &ferrybox::jiff::ZonedDateTime| next.strftime("%Y-%m-%dT%H:%M:%S%:z").to_string();
    if shared.json {
        return output::json(&next.map(|next| written(&next)).collect::<Vec<_>>());
    }
    next.try_for_each(|next| output::lines(&format!("{}  {}", written(&next), next.strftime("%a"))))
}

fn say_in_words(cron: &ferrybox::Cron) {
    output::note(&cron.in_words());
    cron.warnings().iter().for_each(|warning| output::note(&format!("warning: {warning}")));
}

fn no_such<'n>(what: &str, name: &str, names: impl IntoIterator<Item = &'n str>) -> Failure {
    let near =
        ferrybox::admin::nearest(name, names).map(|near| format!("; did you mean {near:?}?"));
    Failure::NotFound(format!("there is no {what} named {name:?}{}", near.unwrap_or_default()))
}
