use std::collections::BTreeMap;

use ferrybox_core::internal::{Item, Metrics};
use ferrybox_core::{Cron, Error, EventId, Message, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{outbox, waiting};
use jiff::Timestamp;

use super::Progress;
use super::occurrences::{self, Occurrences};
use crate::sql::scheduler::{self as sql, DueSchedule, Move};

const SCHEDULES_IN_BATCH: usize = 128;
const MESSAGES_IN_BATCH: usize = 10_000;

impl DueSchedule {
    fn occurrences(&self) -> Result<Occurrences, Error> {
        if !self.is_due {
            return Ok(Occurrences { run: Vec::new(), missed: 0, next: self.next_at });
        }
        let cron = Cron::new(&self.expression, &self.zone)?
            .with_stored_calendar(self.calendar.as_deref())?;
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
    let mut transaction = database.transaction().await?;
    let due = sql::lock_schedules(database, &mut transaction, SCHEDULES_IN_BATCH).await?;

    let mut progress = if due.len() >= SCHEDULES_IN_BATCH { Progress::Some } else { Progress::All };
    let mut by_route: BTreeMap<Option<&str>, Vec<Message>> = BTreeMap::new();
    let (mut lateness, mut missed) = (Vec::new(), 0);
    let mut moves = Vec::new();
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
        let (next, last) = (occurrences.next, occurrences.run.last().copied());
        moves.push(Move { name: &schedule.name, next, last, runs, fired, problem });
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
    sql::move_on(database, &mut transaction, moves).await?;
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
