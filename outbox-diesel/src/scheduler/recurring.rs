use std::collections::BTreeMap;

use ferrybox_core::internal::{Item, Metrics};
use ferrybox_core::{Cron, Error, EventId, Message, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{FromRow, Row, Rows, outbox, waiting};
use jiff::Timestamp;

use super::occurrences::{self, Occurrences};
use super::{NOT_FROZEN, Progress};

const SCHEDULES_IN_BATCH: usize = 128;
const MESSAGES_IN_BATCH: usize = 10_000;

/// A locked schedule that is due or triggered.
struct Due {
    now: Timestamp,
    is_due: bool,
    name: String,
    expression: String,
    zone: String,
    catch_up: usize,
    deliver_to: Option<String>,
    triggers: usize,
    next_at: Option<Timestamp>,
    /// Nothing at or before this instant may run.
    floor: Timestamp,
    last_runs: Option<String>,
    template: Message,
    /// The database's name, or its file.
    place: String,
}

impl FromRow for Due {
    fn read(row: &mut Row) -> Option<Self> {
        let (now, is_due, name, expression, zone, catch_up) = row.take()?;
        let (deliver_to, triggers, next_at, floor, last_runs, template, place) = row.take()?;
        Some(Self {
            now,
            is_due,
            name,
            expression,
            zone,
            catch_up,
            deliver_to,
            triggers,
            next_at,
            floor,
            last_runs,
            template,
            place,
        })
    }
}

impl Due {
    fn occurrences(&self) -> Result<Occurrences, Error> {
        if !self.is_due {
            return Ok(Occurrences { run: Vec::new(), missed: 0, next: self.next_at });
        }
        let cron = Cron::new(&self.expression, &self.zone)?;
        let first = match self.next_at {
            Some(unknown) if unknown == Timestamp::UNIX_EPOCH => {
                cron.next_after(self.floor).map(|next| next.timestamp())
            }
            next_at => next_at,
        };
        Ok(occurrences::due(&cron, first, self.now, self.catch_up))
    }

    /// The times and ids of the latest runs, newest first, as JSON for operators' tools.
    fn last_runs_after(&self, messages: &[Message]) -> Option<String> {
        let before: Vec<(Timestamp, EventId)> =
            serde_json::from_str(self.last_runs.as_deref().unwrap_or("[]")).unwrap_or_default();
        let runs =
            messages.iter().rev().map(|message| (message.time(), message.id())).chain(before);
        serde_json::to_string(&runs.take(5).collect::<Vec<_>>()).ok()
    }

    /// The same on every node and after a failover. The stored template's id tells schedules of one
    /// name apart, and the place does so in databases that were copied from one.
    fn id_at(&self, instant: Timestamp) -> EventId {
        let scope = format!("schedule/{}/{}/{}", self.name, self.template.id(), self.place);
        EventId::derive(&scope, &instant.to_string())
    }

    fn message(&self, id: EventId, instant: Timestamp) -> Message {
        let mut message = self.template.clone().with_id(id).with_correlation_id(id.as_uuid());
        let metadata = message.metadata_mut();
        metadata.time = instant;
        metadata.set(attribute::DUE, instant.to_string());
        metadata.set(attribute::CRON, &self.expression);
        message
    }
}

/// Publishes the occurrences of one batch of schedules, in the transaction that moves them on.
pub(super) async fn fire_due(database: &Database, metrics: &Metrics) -> Result<Progress, Error> {
    let place = database.choose(
        "current_database()",
        "(select file from pragma_database_list where name = 'main')",
    );
    let select = |which: &str| {
        let select = format!(
            "select {{now}}, coalesce(next_at <= {{now}} and {NOT_FROZEN}, false), name, expression, zone, catch_up,
                 deliver_to, triggers, next_at, {{greatest}}(changed_at, coalesce(last_at, 0)), last_runs, {{message}},
                 {place}
             from @schedules where {which} limit $1 {{skip_locked}}"
        );
        database.sql("read the schedules that are due", select).bind(SCHEDULES_IN_BATCH)
    };
    let mut transaction = database.transaction().await?;
    let mut due: Vec<Due> = transaction.query(select("triggers > 0")).await?;
    let timed = format!("next_at <= {{now}} and triggers = 0 and {NOT_FROZEN} order by next_at");
    due.extend(transaction.query(select(&timed)).await?);

    let mut progress = if due.len() >= SCHEDULES_IN_BATCH { Progress::Some } else { Progress::All };
    let mut by_route: BTreeMap<Option<&str>, Vec<Message>> = BTreeMap::new();
    let (mut lateness, mut missed) = (Vec::new(), 0);
    let mut moved = Rows::new("name, next, last, runs, fired, problem");
    for schedule in &due {
        // Counting missed occurrences takes time too, and the transaction must stay short.
        if lateness.len() + missed >= MESSAGES_IN_BATCH {
            progress = Progress::Some;
            break;
        }
        // This node may lack the zone. The schedule stops, and says why, until it is resumed.
        let (occurrences, problem) = match schedule.occurrences() {
            Ok(occurrences) => (occurrences, None),
            Err(error) => {
                tracing::error!(schedule = schedule.name, %error, "this schedule has stopped");
                (Occurrences { run: Vec::new(), missed: 0, next: None }, Some(error.to_string()))
            }
        };
        let timed = occurrences
            .run
            .iter()
            .map(|instant| schedule.message(schedule.id_at(*instant), *instant));
        let fired = schedule.triggers.min(MESSAGES_IN_BATCH);
        let triggered = (0..fired).map(|_| schedule.message(EventId::generate(), schedule.now));
        let messages: Vec<_> = timed.chain(triggered).collect();
        let runs = schedule.last_runs_after(&messages);
        by_route.entry(schedule.deliver_to.as_deref()).or_default().extend(messages);
        lateness
            .extend(occurrences.run.iter().map(|instant| schedule.now.duration_since(*instant)));
        missed += occurrences.missed;
        let [next, last] = [occurrences.next, occurrences.run.last().copied()]
            .map(|at| at.map(|at| at.as_microsecond()));
        moved.push([
            schedule.name.as_str().into(),
            next.into(),
            last.into(),
            runs.into(),
            fired.into(),
            problem.into(),
        ]);
    }

    for (route, messages) in &by_route {
        match route {
            None => transaction.execute_all(outbox::append(database, messages)).await?,
            Some(subscription) => {
                let place = |message: &Message| Item::new(subscription, true, message.clone());
                let items: Vec<_> = messages.iter().map(place).collect();
                waiting::append(database, &mut transaction, subscription, &items).await?;
            }
        }
    }
    let update = "update @schedules as s set next_at = r.next, last_at = coalesce(r.last, last_at),
        last_runs = r.runs, triggers = triggers - r.fired, error = r.problem from {rows} where s.name = r.name and s.name {in $1}";
    let names: Vec<_> = due.iter().map(|schedule| schedule.name.as_str()).collect();
    transaction
        .execute(database.sql("move the schedules on", update).bind(names).rows(moved))
        .await?;
    transaction.commit().await?;

    lateness.into_iter().for_each(|late| metrics.lateness("recurring", late.unsigned_abs()));
    if missed > 0 {
        tracing::warn!(missed, "occurrences were missed during down time");
        metrics.missed(missed as u64);
    }
    if by_route.iter().any(|(route, messages)| route.is_some() && !messages.is_empty()) {
        database.nudge();
    }
    Ok(if due.is_empty() { Progress::Nothing } else { progress })
}
