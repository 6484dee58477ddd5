//! Whether work grows no faster than the job. It counts pages, which no machine's speed changes.

use std::time::{Duration, Instant};

use diesel_async::{AsyncPgConnection, SimpleAsyncConnection};
use ferrybox::{
    BoxError, Database, EventBus, HandlerError, InMemory, Message, Outbox, Service, ServiceBuilder,
    Subscription,
};
use tokio::sync::watch;

use crate::figures::Figures;
use crate::stage::{Stage, connect, fill, fill_outbox, number, per_second, run, url_with};

const RUN_OF_ONE_KEY: usize = 400;
const SINGLE_EVENTS: usize = 20;
const PAGES: &str = "shared_blks_hit + shared_blks_read";
const OUTBOX_READS: &str = "query ~ 'from \"bench\".outbox' and query ~ '^select (life|seq)'";
const SWEEPS: &str = "query ~ 'from \"bench\".sent'";

pub(crate) async fn measure(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let rows = stage.size.rows;
    let small = runs_of_one_key(stage, rows / 50).await?;
    let large = runs_of_one_key(stage, 4 * (rows / 50)).await?;
    compare(figures, "runs", small, large);

    let (first, last) = open_publisher(stage, rows / 10).await?;
    compare(figures, "open_publisher", first, last);

    old_snapshot(stage, figures, rows).await?;

    let (small, _) = cleaner(stage, rows / 20).await?;
    let (large, rate) = cleaner(stage, rows / 5).await?;
    compare(figures, "cleaner", small, large);
    figures.add("cleaner_per_second", rate);
    Ok(())
}

fn compare(figures: &mut Figures, name: &str, small: f64, large: f64) {
    figures.add(format!("{name}_pages_small"), small);
    figures.add(format!("{name}_pages_large"), large);
    figures.add(format!("{name}_growth"), large / small);
}

/// Pages read for each event.
async fn runs_of_one_key(stage: &Stage, rows: usize) -> Result<f64, BoxError> {
    stage.reset().await?;
    fill_outbox(rows, 256).await?;
    let key = format!("(correlation_id::int / {RUN_OF_ONE_KEY})::text");
    run(&format!("update @outbox set key = {key}, lane = @lane_of({key}, null)")).await?;
    run("vacuum full analyze @outbox").await?;
    forget_counts().await?;
    let mut relay = Counting::start(stage.service()).await?;
    relay.expect(rows).await?;
    relay.service.shutdown().await?;
    Ok(pages(OUTBOX_READS).await? / rows as f64)
}

/// Pages read for a lone event, after one backlog has passed an open publisher, and after four.
async fn open_publisher(stage: &Stage, rows: usize) -> Result<(f64, f64), BoxError> {
    stage.reset().await?;
    let mut relay = Counting::start(stage.service()).await?;
    let _open = hold("begin; select bench.publish(type => 'bench.late', data => '{}')").await?;
    let mut found = Vec::new();
    for _ in 0..4 {
        fill_outbox(rows, 256).await?;
        relay.expect(rows).await?;
        found.push(relay.pages_for_a_lone_event(&stage.outbox).await?);
    }
    relay.service.shutdown().await?;
    Ok((found[0], found[3]))
}

/// A relay starts behind removed rows that a snapshot keeps, under a statement time-out.
async fn old_snapshot(stage: &Stage, figures: &mut Figures, rows: usize) -> Result<(), BoxError> {
    stage.reset().await?;
    fill_outbox(rows, 256).await?;
    let _open = hold("begin isolation level repeatable read; select 1").await?;
    run("delete from @outbox").await?;
    forget_counts().await?;
    let url = url_with("statement_timeout", "250")?;
    let database = Database::builder().namespace(stage.database.namespace()).url(&url)?;
    let started = Instant::now();
    let service = Service::builder("shop", InMemory::new()).outbox(Outbox::new("shop", &database));
    let mut relay = Counting::start(service).await?;
    relay.send_one(&stage.outbox).await?;
    figures.add("snapshot_first_event_ms", started.elapsed().as_secs_f64() * 1e3);
    let table = number("pg_relation_size('@outbox') / 8192").await? as f64;
    figures.add("snapshot_passes", pages(OUTBOX_READS).await? / table);
    figures.add("snapshot_pages", relay.pages_for_a_lone_event(&stage.outbox).await?);
    Ok(relay.service.shutdown().await?)
}

/// Pages for each deleted row, and rows a second, while a snapshot keeps what is deleted.
async fn cleaner(stage: &Stage, rows: usize) -> Result<(f64, f64), BoxError> {
    stage.reset().await?;
    fill("sent", ("at, seq, kind", "now - 200000000000 + n, n, 0"), rows, 256).await?;
    let _open = hold("begin isolation level repeatable read; select 1").await?;
    forget_counts().await?;
    let started = Instant::now();
    let service = stage.service().start()?;
    let newest =
        "select count(*) from (select from @sent where kind = 0 order by at desc limit 1) x";
    while number(newest).await? > 0 {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let rate = per_second(rows as u64, started);
    service.shutdown().await?;
    Ok((pages(SWEEPS).await? / rows as f64, rate))
}

/// A service that counts what reaches its handler.
struct Counting {
    service: Service,
    handled: watch::Receiver<usize>,
    expected: usize,
}

impl Counting {
    async fn start(builder: ServiceBuilder) -> Result<Self, BoxError> {
        let (counter, handled) = watch::channel(0);
        let count = move |_: Message| {
            counter.send_modify(|count| *count += 1);
            async { Ok::<(), HandlerError>(()) }
        };
        let service = builder
            .subscription(Subscription::new("count").pattern("bench.*").on(count))
            .start()?;
        service.ready().await?;
        Ok(Self { service, handled, expected: 0 })
    }

    async fn expect(&mut self, more: usize) -> Result<(), BoxError> {
        self.expected += more;
        let reached = self.handled.wait_for(|count| *count >= self.expected);
        tokio::time::timeout(Duration::from_secs(300), reached).await??;
        Ok(())
    }

    async fn send_one(&mut self, outbox: &Outbox) -> Result<(), BoxError> {
        outbox.bus().publish(Message::raw("bench.lone", "{}")).await?;
        self.expect(1).await
    }

    async fn pages_for_a_lone_event(&mut self, outbox: &Outbox) -> Result<f64, BoxError> {
        // The relay's mark follows its sends by a few tenths of a second.
        for _ in 0..SINGLE_EVENTS {
            self.send_one(outbox).await?;
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        forget_counts().await?;
        for _ in 0..SINGLE_EVENTS {
            self.send_one(outbox).await?;
        }
        Ok(pages(OUTBOX_READS).await? / SINGLE_EVENTS as f64)
    }
}

/// The transaction stays open until the connection is dropped.
async fn hold(sql: &str) -> Result<AsyncPgConnection, BoxError> {
    let mut conn = connect().await?;
    conn.batch_execute(sql).await?;
    Ok(conn)
}

async fn forget_counts() -> Result<(), BoxError> {
    run("select pg_stat_statements_reset()").await
}

async fn pages(of: &str) -> Result<f64, BoxError> {
    let sum = format!("select coalesce(sum({PAGES}), 0) from pg_stat_statements where {of}");
    match number(&sum).await? {
        0 => Err(format!("no statement was counted where {of}").into()),
        pages => Ok(pages as f64),
    }
}
