//! How fast a backlog reaches a broker: through ferrybox, Debezium and a bare loop, by turns.

mod backlog;
mod bare;
mod debezium;
pub(crate) mod mysql;
mod relay;

use std::sync::Arc;

use backlog::Backlog;
pub(crate) use bare::{Columns, outbox};
use debezium::Debezium;
use diesel_async::SimpleAsyncConnection;
use ferrybox::BoxError;
pub(crate) use relay::relay;
use relay::{Drained, Job};

use crate::brokers::{BROKERS, Destination, destination};
use crate::cpu::Meter;
use crate::figures::Figures;
use crate::in_own_process;
use crate::order::KEYS;
use crate::stage::{self, Stage, connect};

#[derive(Clone, Copy, PartialEq, Eq)]
enum History {
    Off,
    Kept,
}

pub(crate) async fn run(
    stage: &Stage,
    brokers: &[&str],
    figures: &mut Figures,
) -> Result<(), BoxError> {
    let full = Backlog { events: stage.size.events, keys: KEYS };
    full.prepare(&stage.outbox, 3).await?;
    let mut debezium = stage.size.has_debezium.then(Debezium::start).transpose()?;
    let mut most_memory = 0.0;
    for &broker in brokers {
        let backlog =
            Backlog { events: full.events / if broker == "amqp" { 5 } else { 1 }, ..full };
        let mut debezium = debezium.as_mut().filter(|_| broker != "nats");
        // The first pass only warms the broker and the JVM up.
        if let Some(debezium) = &mut debezium {
            debezium.drain(broker, backlog).await?;
        }
        for _ in 0..stage.size.rounds {
            let ours = round(broker, backlog, debezium.as_deref_mut(), figures).await?;
            most_memory = ours.megabytes.max(most_memory);
        }
    }
    if brokers.contains(&"kafka") {
        most_memory = ten_times(full, figures).await?.max(most_memory);
    }
    figures.add("relay_mb", most_memory);
    Ok(())
}

async fn round(
    broker: &str,
    backlog: Backlog,
    debezium: Option<&mut Debezium>,
    figures: &mut Figures,
) -> Result<Drained, BoxError> {
    let rival = match debezium {
        Some(debezium) => Some(debezium.drain(broker, backlog).await?),
        None => backlog.fill().await.map(|()| None)?,
    };
    let ours = through_ferrybox(broker, backlog, History::Off).await?;
    figures.add(format!("{broker}_per_second"), ours.per_second);
    ours.cpu.report(broker, figures);

    backlog.fill().await?;
    let destination: Arc<dyn Destination> = destination(broker).await?.into();
    let meter = Meter::start("postgres:", &destination.url())?;
    let bare = bare::drain(&destination, backlog.events).await?;
    meter.stop(backlog.events)?.report(&format!("{broker}_bare"), figures);
    backlog.check_unordered(&*destination).await?;
    figures.add(format!("{broker}_bare_per_second"), bare);
    figures.add(format!("{broker}_vs_bare"), ours.per_second / bare);

    let Some((rival, megabytes)) = rival else { return Ok(ours) };
    figures.add(format!("{broker}_debezium_per_second"), rival);
    figures.add(format!("{broker}_debezium_mb"), megabytes);
    figures.add(format!("{broker}_vs_debezium"), ours.per_second / rival);
    if broker == "kafka" {
        backlog.fill().await?;
        let by_default = through_ferrybox(broker, backlog, History::Kept).await?.per_second;
        figures.add("kafka_default_per_second", by_default);
        figures.add("kafka_default_vs_debezium", by_default / rival);
        figures.add("snapshot_pace", behind_old_snapshot(backlog).await? / ours.per_second);
    }
    Ok(ours)
}

async fn through_ferrybox(
    broker: &str,
    backlog: Backlog,
    history: History,
) -> Result<Drained, BoxError> {
    from_database("POSTGRES_URL", broker, backlog, history).await
}

async fn from_database(
    database: &str,
    broker: &str,
    backlog: Backlog,
    history: History,
) -> Result<Drained, BoxError> {
    let destination = destination(broker).await?;
    let job = Job {
        url: destination.url(),
        database: database.to_owned(),
        events: backlog.events,
        keeps_history: history == History::Kept,
    };
    let drained = in_own_process(&["--relay", &serde_json::to_string(&job)?]).await?;
    backlog.check(&*destination).await?;
    Ok(drained)
}

/// While these two transactions are open, no deleted row can be cleared away.
async fn behind_old_snapshot(backlog: Backlog) -> Result<f64, BoxError> {
    let (mut reader, mut writer) = (connect().await?, connect().await?);
    reader.batch_execute("begin isolation level repeatable read; select 1").await?;
    writer.batch_execute("begin; create temporary table unrelated as select 1").await?;
    backlog.fill().await?;
    Ok(through_ferrybox("kafka", backlog, History::Off).await?.per_second)
}

/// Compares with a plain run on either side of it, since a shared machine's speed drifts. Returns
/// the relay's peak memory.
async fn ten_times(plain: Backlog, figures: &mut Figures) -> Result<f64, BoxError> {
    let drain = async |backlog: Backlog| {
        backlog.fill().await?;
        through_ferrybox("kafka", backlog, History::Off).await
    };
    let before = drain(plain).await?.per_second;
    let long = drain(Backlog { events: 10 * plain.events, ..plain }).await?;
    let after = drain(plain).await?.per_second;
    figures.add("backlog_pace", long.per_second / before.midpoint(after));
    Ok(long.megabytes)
}

/// A FIFO queue. Only Kafka takes its events in runs, and so gets more of them.
pub(crate) async fn hot_key(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let backlog = |part| Backlog { events: stage.size.events / part, keys: 1 };
    let (short, long) = (backlog(50), backlog(2));
    short.prepare(&stage.outbox, 3).await?;
    let drain = async |broker: &str, backlog: Backlog, figures: &mut Figures| {
        let before = stage::statements().await?;
        let rate = through_ferrybox(broker, backlog, History::Kept).await?.per_second;
        let statements = (stage::statements().await? - before) as f64 / backlog.events as f64;
        figures.add(format!("hot_key_{broker}_per_second"), rate);
        figures.add(format!("hot_key_{broker}_statements_each"), statements);
        Ok::<_, BoxError>(rate)
    };
    for broker in ["nats", "amqp"] {
        short.fill().await?;
        drain(broker, short, figures).await?;
    }
    if !stage.size.has_debezium {
        long.fill().await?;
        return drain("kafka", long, figures).await.map(drop);
    }
    let mut debezium = Debezium::start()?;
    debezium.drain("kafka", long).await?;
    for _ in 0..stage.size.rounds {
        let (rival, _) = debezium.drain("kafka", long).await?;
        let ours = drain("kafka", long, figures).await?;
        figures.add("hot_key_kafka_vs_debezium", ours / rival);
    }
    Ok(())
}

/// Payloads of 64 KB.
pub(crate) async fn large_payloads(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let backlog = Backlog { events: stage.size.events / 50, keys: 200 };
    backlog.prepare(&stage.outbox, 1490).await?;
    for broker in BROKERS {
        backlog.fill().await?;
        let drained = through_ferrybox(broker, backlog, History::Kept).await?;
        figures.add(format!("payload_{broker}_per_second"), drained.per_second);
        figures.add(format!("payload_{broker}_mb"), drained.megabytes);
    }
    Ok(())
}
