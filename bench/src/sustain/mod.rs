//! The whole path under a lasting load: publish, relay, broker, and a handler with one insert.

mod bare;
mod flow;
mod load;

use ferrybox::BoxError;
pub(crate) use flow::flow;
use flow::{Flow, Job};
use load::{Pace, Shape};

use crate::brokers::BROKERS;
use crate::figures::Figures;
use crate::order::CREATE_INVOICES;
use crate::stage::{self, Stage};
use crate::{in_own_process, recovery};

pub(crate) async fn run(
    stage: &Stage,
    transports: &[&str],
    figures: &mut Figures,
) -> Result<(), BoxError> {
    for transport in transports {
        let Flow { pace, p99_ms } = measure(stage, &Job::on(transport, stage.size.sustain)).await?;
        let name = |figure: &str| format!("sustain_{transport}_{figure}");
        figures.add(name("per_second"), pace.per_second);
        figures.add(name("late_per_second"), pace.in_last_tenth);
        figures.add(name("p99_ms"), p99_ms);
        figures.add(name("early_mb"), pace.megabytes.0);
        figures.add(name("mb"), pace.megabytes.1);
        pace.cpu.report(&format!("sustain_{transport}"), figures);
    }
    Ok(())
}

/// Takes turns with a pipeline that is written by hand, on each broker.
pub(crate) async fn against_bare(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    for broker in BROKERS {
        let job = Job::on(broker, stage.size.watch / 2);
        compare(stage, &job, &format!("sustain_{broker}"), figures).await?;
    }
    Ok(())
}

/// The same over Kafka, with one event for each transaction at both ends.
pub(crate) async fn plain(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let job = Job { shape: Shape::Plain, ..Job::on("kafka", stage.size.watch / 2) };
    compare(stage, &job, "plain", figures).await
}

async fn compare(
    stage: &Stage,
    job: &Job,
    name: &str,
    figures: &mut Figures,
) -> Result<(), BoxError> {
    for _ in 0..stage.size.rounds {
        let ours = pace(stage, job).await?;
        reset(stage).await?;
        let bare = bare::flow(job).await?;
        figures.add(format!("{name}_vs_bare"), ours.per_second / bare.per_second);
        for (who, pace) in [("ferrybox", ours), ("bare", bare)] {
            figures.add(format!("{name}_{who}_per_second"), pace.per_second);
            pace.cpu.report(&format!("{name}_{who}"), figures);
        }
    }
    Ok(())
}

/// Over Kafka, with one, two and four relays, and as many consumers.
pub(crate) async fn scale(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let mut statements_each = Vec::new();
    for nodes in [1, 2, 4] {
        let before = stage::statements().await?;
        let pace = pace(stage, &Job { nodes, ..Job::on("kafka", stage.size.watch / 2) }).await?;
        let each = (stage::statements().await? - before) as f64 / pace.events as f64;
        figures.add(format!("scale_{nodes}_per_second"), pace.per_second);
        figures.add(format!("scale_{nodes}_statements_each"), each);
        statements_each.push(each);
    }
    figures.add("scale_statements", statements_each[2] / statements_each[0]);
    Ok(())
}

/// Over Kafka with fair shares, against the run before it without.
pub(crate) async fn fair_pace(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let job = |is_fair| Job { is_fair, ..Job::on("kafka", stage.size.watch) };
    for _ in 0..stage.size.rounds {
        let without = pace(stage, &job(false)).await?.per_second;
        figures.add("fair_pace", pace(stage, &job(true)).await?.per_second / without);
    }
    Ok(())
}

/// Over Kafka, for four times as long as rows are kept, against runs on either side that keep all.
pub(crate) async fn retention(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let kept = stage.size.sustain / 10;
    let before = pace(stage, &Job::on("kafka", kept / 2)).await?;
    let cleaned = pace(stage, &Job { retention: Some(kept), ..Job::on("kafka", 4 * kept) }).await?;
    let rows = stage::number(
        "select greatest((select count(*) from @sent), (select count(*) from @processed))",
    );
    let held = rows.await? as f64 / (cleaned.in_second_half * kept.as_secs_f64());
    let after = pace(stage, &Job::on("kafka", kept / 2)).await?;
    let usual = before.in_second_half.midpoint(after.in_second_half);
    figures.add("retention_pace", cleaned.in_second_half / usual);
    figures.add("retention_periods_held", held);
    Ok(())
}

/// Works off messages that wait in the inbox, against the run over Kafka before it.
pub(crate) async fn recovery_pace(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    for _ in 0..stage.size.rounds {
        let usual = pace(stage, &Job::on("kafka", stage.size.watch / 2)).await?.per_second;
        let recovering = recovery::on_usual_keys(stage).await?;
        figures.add("recovery_per_second", recovering);
        figures.add("recovery_pace", recovering / usual);
    }
    Ok(())
}

async fn reset(stage: &Stage) -> Result<(), BoxError> {
    stage.reset().await?;
    stage::run(CREATE_INVOICES).await
}

async fn measure(stage: &Stage, job: &Job) -> Result<Flow, BoxError> {
    reset(stage).await?;
    in_own_process(&["--flow", &serde_json::to_string(job)?]).await
}

async fn pace(stage: &Stage, job: &Job) -> Result<Pace, BoxError> {
    Ok(measure(stage, job).await?.pace)
}
