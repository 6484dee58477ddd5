//! One subscription's connection, and the entities that it reads.

use std::convert::Infallible;
use std::time::Duration;

use ferrybox_core::transport::{Sink, SubscriptionSpec, within};
use ferrybox_core::{Error, ErrorKind};
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use crate::client::Client;
use crate::connection::Connection;
use crate::entity::Entity;
use crate::failure::{is_missing, is_not_allowed, unavailable};
use crate::links::{Inlet, Steward};
use crate::reader::{Reader, Terms};
use crate::{dead_letters, names, topology};

const SETUP_TIME: Duration = Duration::from_secs(120);
const CLOSING_TIME: Duration = Duration::from_secs(3);
/// The client buffers what it has given credit for, and credit counts messages, not bytes.
const MOST_AHEAD: usize = 64;
/// Other senders may have a session for each key. This many of those are read at once.
const FOREIGN_SESSIONS: usize = 64;

/// An entity that the subscription reads.
struct Place<'c> {
    terms: Terms<'c>,
    has_sessions: bool,
    /// Whether the subscription cannot do without it.
    is_main: bool,
}

pub(crate) async fn consume(
    client: &Client,
    spec: &SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let preparing = within(SETUP_TIME, "set up the subscription", async {
        let connection = Connection::open(&client.config).await?;
        topology::set_up(client, spec).await.map(|()| connection)
    });
    let connection = tokio::select! {
        connection = preparing => connection?,
        () = sink.closed() => return Ok(()),
    };
    let reading = async {
        let places = find_places(client, &connection, spec, &sink).await?;
        sink.ready();
        tokio::select! {
            read = try_join_all(places.iter().map(|place| read(&connection, place))) => read.map(drop),
            never = survey(client, spec, &places, &sink) => match never {},
        }
    };
    connection.guard(reading.boxed()).await.map_err(|error| {
        let can_declare = client.config.declare || !spec.durable;
        match is_missing(&error) && can_declare && spec.source.is_none() {
            true => unavailable("read the subscription, which was deleted", error),
            false => error,
        }
    })?;
    let leaving = async {
        connection.close().await;
        if !spec.durable && spec.source.is_none() {
            // If this fails, the service deletes it after five idle minutes.
            drop(client.management.delete(&names::own(&client.config, spec).to_string()).await);
        }
    };
    drop(tokio::time::timeout(CLOSING_TIME, leaving).await);
    Ok(())
}

/// Whether the entity can only be read by session. A login that may only listen can learn this too.
pub(crate) async fn has_sessions(connection: &Connection, entity: &Entity) -> Result<bool, Error> {
    match Inlet::open(connection, entity).await {
        Ok(inlet) => {
            inlet.close().await;
            Ok(false)
        }
        Err(error) if is_not_allowed(&error) => Ok(true),
        Err(error) => Err(error),
    }
}

async fn find_places<'c>(
    client: &Client,
    connection: &'c Connection,
    spec: &SubscriptionSpec,
    sink: &Sink,
) -> Result<Vec<Place<'c>>, Error> {
    let config = &client.config;
    let main = names::main_entity(config, spec)?;
    let for_replays = (spec.durable && spec.source.is_some()).then(|| names::own(config, spec));
    let others = for_replays.into_iter().chain(topology::leftovers(client, spec));
    let mut places = Vec::new();
    for entity in std::iter::once(main).chain(others) {
        let is_main = places.is_empty();
        let has_sessions = match has_sessions(connection, &entity).await {
            Err(error) if !is_main && !error.is_transient() => continue,
            found => found?,
        };
        // With no right to look, the URL must say how long a lock lasts.
        let lock = match client.management.describe(&entity).await {
            Err(error) if error.kind() == ErrorKind::Denied || !config.declare => None,
            found => found?.and_then(|found| found.duration("LockDuration")),
        };
        let readers = if has_sessions { config.shards as usize } else { 1 };
        let terms = Terms {
            steward: Steward::new(connection, entity),
            sink: sink.clone(),
            lock: lock.unwrap_or(config.lock).clamp(Duration::from_secs(1), config.lock),
            ahead: (spec.prefetch / readers).clamp(1, MOST_AHEAD) as u32,
        };
        places.push(Place { terms, has_sessions, is_main });
    }
    Ok(places)
}

/// Reads until the sink is closed.
async fn read(connection: &Connection, place: &Place<'_>) -> Result<(), Error> {
    let Terms { steward, sink, .. } = &place.terms;
    let shards = connection.config.shards as usize;
    let most = if place.has_sessions { shards + FOREIGN_SESSIONS } else { 1 };
    let open = async || {
        // An instance that has its hands full leaves the next session to another.
        sink.room().await;
        match place.has_sessions {
            true => Inlet::next_session(connection, &steward.entity).await,
            false => Inlet::open(connection, &steward.entity).await.map(Some),
        }
    };
    let (mut readers, mut opening) = (FuturesUnordered::new(), Box::pin(open()));
    loop {
        tokio::select! {
            biased;
            () = sink.closed() => break,
            Some(read) = readers.next() => read?,
            opened = &mut opening, if readers.len() < most => {
                let inlet = match opened {
                    // An operator has deleted what was left over.
                    Err(error) if is_missing(&error) && !place.is_main => break,
                    opened => opened?,
                };
                let is_crowded = readers.len() >= shards;
                readers.extend(inlet.map(|inlet| Reader::new(&place.terms, inlet, is_crowded).run()));
                opening = Box::pin(open());
            }
        }
    }
    drop(opening);
    while readers.next().await.is_some() {}
    Ok(())
}

/// Reports the lag, and warns of dead letters that the service has made.
async fn survey(
    client: &Client,
    spec: &SubscriptionSpec,
    places: &[Place<'_>],
    sink: &Sink,
) -> Infallible {
    let mut known_dead = 0;
    loop {
        let stewards = places.iter().map(|place| &place.terms.steward);
        let counts = stewards.clone().map(|steward| client.management.describe(&steward.entity));
        match try_join_all(counts).await {
            Ok(found) => {
                sink.report_lag(found.iter().flatten().map(|one| one.active()).sum());
                let dead = found.iter().flatten().map(|one| one.native_dead_letters()).sum();
                if dead > std::mem::replace(&mut known_dead, dead) {
                    let subscription = &spec.name;
                    tracing::warn!(
                        subscription,
                        dead,
                        "Service Bus has dead letters of its own; run `ferrybox doctor`"
                    );
                }
            }
            Err(error) if error.kind() == ErrorKind::Denied => std::future::pending().await,
            Err(error) => tracing::debug!(%error, "the lag was not read"),
        }
        // A look keeps a temporary subscription from counting as idle.
        for steward in stewards.filter(|_| !spec.durable) {
            drop(dead_letters::peek(steward, i64::MAX, 1).await);
        }
        tokio::time::sleep(client.config.lock / 3).await;
    }
}
