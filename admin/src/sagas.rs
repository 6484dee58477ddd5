//! Sagas' instances.

use ferrybox_core::internal::{Instance, MASK, abridged, reformat_json};
use ferrybox_core::saga::SagaId;
use ferrybox_core::{Error, ErrorKind, EventId, limits};
use ferrybox_diesel::internal::sagas;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Admin;

const MOST_COUNTED: usize = 100_000;
const LARGEST_PAGE: usize = 1000;

/// A saga's instances in one state.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SagaCount {
    /// The saga.
    pub saga: String,
    /// The state's label; or `unstarted`, `done` or `aborted`.
    pub state: String,
    /// How many, up to 100,000.
    pub count: u64,
    /// Whether there are more than that.
    pub is_cut: bool,
    /// Since when the oldest has been in it.
    pub oldest: Timestamp,
}

/// Which instances to list. By default, all that have not ended.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct SagaFilter {
    saga: Option<String>,
    state: Option<String>,
    until: Option<Timestamp>,
    after_since: Option<Timestamp>,
    after: Option<SagaId>,
    limit: Option<usize>,
}

impl SagaFilter {
    /// Only this saga's.
    pub fn saga(mut self, saga: &str) -> Self {
        self.saga = Some(saga.to_owned());
        self
    }

    /// Only those in this state, which may be `unstarted`, `done` or `aborted`.
    pub fn state(mut self, state: &str) -> Self {
        self.state = Some(state.to_owned());
        self
    }

    /// Only those that were in their present state at this time already.
    pub fn until(mut self, time: Timestamp) -> Self {
        self.until = Some(time);
        self
    }

    /// The page after the one that ended with `last`.
    pub fn after(mut self, last: &SagaInstance) -> Self {
        (self.after_since, self.after) = (Some(last.since), Some(last.instance));
        self
    }

    /// How many to list: 50 by default, and 1,000 at most.
    pub fn limit(mut self, limit: usize) -> Self {
        self.limit = Some(limit);
        self
    }
}

/// One instance of a saga.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SagaInstance {
    /// What stands for it in other calls.
    pub instance: SagaId,
    /// Its saga.
    pub saga: String,
    /// Its tenant.
    pub tenant: Option<String>,
    /// Its id, unless that is sensitive.
    pub id: String,
    /// Its state's label; or `unstarted`, `done` or `aborted`.
    pub state: String,
    /// Since when it has been in that state.
    pub since: Timestamp,
    /// When it started.
    pub started_at: Option<Timestamp>,
    /// That of all that it sends, for [`Admin::timeline`].
    pub correlation_id: String,
    /// Its timers, by type.
    pub timers: Vec<SagaTimer>,
    /// How many messages it keeps for later.
    pub early: usize,
    /// How many came after its end.
    pub late: u64,
}

/// A timer that is set.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SagaTimer {
    /// Its event's name.
    #[serde(rename = "type")]
    pub event_type: String,
    /// Its message, which is among the scheduled ones until it is due.
    pub id: EventId,
    /// When it is due.
    pub due_at: Timestamp,
}

/// All that is stored of one instance.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SagaDetail {
    /// What a listing has.
    #[serde(flatten)]
    pub summary: SagaInstance,
    /// Its latest state as indented JSON, with sensitive fields masked.
    pub data: String,
    /// That state's version.
    pub version: u32,
    /// The messages that it keeps for later, in their order.
    pub early_messages: Vec<EarlyMessage>,
    /// Its first message and its latest 19.
    pub timeline: Vec<SagaEvent>,
}

/// A message that an instance has not taken yet.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EarlyMessage {
    /// Its id.
    pub id: EventId,
    /// The event's name.
    #[serde(rename = "type")]
    pub event_type: String,
    /// The start of its payload, with sensitive fields masked.
    pub payload: String,
    /// When it is dead, or expires.
    pub until: Timestamp,
}

/// Something that happened to an instance.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SagaEvent {
    /// When.
    pub at: Timestamp,
    /// The type of the message, or who acted.
    pub what: String,
    /// The message.
    pub id: Option<EventId>,
    /// The state that followed, or why none did.
    pub outcome: String,
}

impl From<&Instance> for SagaInstance {
    fn from(one: &Instance) -> Self {
        let timers = one.notes.timers.iter().filter(|(name, _)| *name != Instance::OVERDUE);
        let timer = |(name, (id, due_at)): (&String, &(EventId, Timestamp))| SagaTimer {
            event_type: name.clone(),
            id: *id,
            due_at: *due_at,
        };
        Self {
            instance: one.instance,
            saga: one.saga.clone(),
            tenant: one.tenant.as_ref().map(ToString::to_string),
            id: if one.notes.hides_id { MASK.to_owned() } else { one.id.clone() },
            state: one.status.clone(),
            since: one.since,
            started_at: one.notes.started_at,
            correlation_id: one.correlation_id.to_string(),
            timers: timers.map(timer).collect(),
            early: one.notes.kept,
            late: one.notes.late,
        }
    }
}

impl Admin {
    /// How many instances each saga has in each state, by name.
    pub async fn saga_counts(&self) -> Result<Vec<SagaCount>, Error> {
        let count = |sagas::Count { saga, status, count, oldest }| SagaCount {
            saga,
            state: status,
            count: count.min(MOST_COUNTED as u64),
            is_cut: count > MOST_COUNTED as u64,
            oldest,
        };
        Ok(sagas::counts(&self.database, None, MOST_COUNTED + 1)
            .await?
            .into_iter()
            .map(count)
            .collect())
    }

    /// Instances, with those first that have been in their state for longest.
    pub async fn sagas(&self, filter: &SagaFilter) -> Result<Vec<SagaInstance>, Error> {
        filter.saga.iter().try_for_each(|saga| limits::check_name("saga", saga))?;
        let (limit, mut found) = (filter.limit.unwrap_or(50).min(LARGEST_PAGE), Vec::new());
        if filter.after_since.is_some() != filter.after.is_some() {
            let reason = "`after` and `after_since` go together";
            return Err(Error::new(ErrorKind::Invalid, "list the sagas", reason));
        }
        let bounds = (filter.after_since.zip(filter.after), filter.until);
        for sagas::Count { saga, status, .. } in
            sagas::counts(&self.database, filter.saga.as_deref(), 0).await?
        {
            let is_wanted = match &filter.state {
                Some(state) => *state == status,
                None => ![Instance::DONE, Instance::ABORTED].contains(&&*status),
            };
            if is_wanted {
                found.extend(
                    sagas::in_status(&self.database, (&saga, &status), bounds, limit).await?,
                );
                found.sort_by_key(|one| (one.since, one.instance));
                found.truncate(limit);
            }
        }
        Ok(found.iter().map(SagaInstance::from).collect())
    }

    /// One instance, with its state, its early messages and its timeline.
    pub async fn saga(&self, instance: SagaId) -> Result<Option<SagaDetail>, Error> {
        const SHOWN_BYTES: usize = 2000;
        let Some(mut one) = sagas::read(&self.database, instance).await? else { return Ok(None) };
        let (sensitive, mut early_messages) = (self.sensitive_fields().await?, Vec::new());
        for kept in sagas::read_kept(&self.database, instance).await? {
            let message = sensitive.mark(kept.message).masked();
            let payload = abridged(&String::from_utf8_lossy(message.payload()), SHOWN_BYTES);
            let (id, event_type) = (message.id(), message.event_type().to_owned());
            early_messages.push(EarlyMessage { id, event_type, payload, until: kept.until });
        }
        one.state = sensitive.mark(one.state);
        one.check_id_against(&one.state.clone());
        let data = String::from_utf8_lossy(one.state.masked().payload()).into_owned();
        let event = |(at, what, id, outcome)| SagaEvent { at, what, id, outcome };
        Ok(Some(SagaDetail {
            summary: SagaInstance::from(&one),
            data: reformat_json(&data, true).unwrap_or(data),
            version: one.state.version(),
            early_messages,
            timeline: one.notes.history.into_iter().map(event).collect(),
        }))
    }

    /// Ends an instance with no step, so **nothing is compensated**. Its timers are cancelled. What it
    /// has kept, and what comes later, goes to the saga's `after_end`.
    ///
    /// Says whether there is such an instance. One that has ended is an error.
    pub async fn abort_saga(&self, instance: SagaId) -> Result<bool, Error> {
        let (database, mut transaction) = (&self.database, self.database.transaction().await?);
        let Some(mut changes) = sagas::lock(database, &mut transaction, instance, None).await?
        else {
            return transaction.commit().await.map(|()| false);
        };
        let SagaInstance { saga, id, state, .. } = SagaInstance::from(&changes.instance);
        let action = format!("abort the instance {id:?} of the saga {saga} ({instance})");
        if changes.instance.has_ended() {
            transaction.commit().await?;
            return Err(Error::new(ErrorKind::Invalid, action, format!("it is {state} already")));
        }
        changes.enter(Instance::ABORTED);
        changes.instance.notes.retrying = None;
        changes.note(&self.actor, None, Instance::ABORTED);
        for kept in sagas::kept(database, &mut transaction, instance).await? {
            changes.release(kept);
        }
        sagas::save(database, &mut transaction, changes).await?;
        self.commit_with_log(transaction, &format!("{action}, which was {state}"))
            .await
            .map(|()| true)
    }
}
