//! Drives `bench/debezium/Drain.java`, which stays warm from round to round.

use std::process::Stdio;

use ferrybox::BoxError;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::backlog::Backlog;
use crate::brokers::destination;
use crate::stage::{self, variable};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/debezium/Drain.java");
const DROP_SLOT: &str = "select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = 'bench'";

pub(super) struct Debezium {
    requests: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
    _process: Child,
}

impl Debezium {
    pub(super) fn start() -> Result<Self, BoxError> {
        let mut process = Command::new("java")
            .args(["-XX:+UseParallelGC", "-Xmx2g", "-cp"])
            .args([&format!("{}/*", variable("DEBEZIUM_JARS")?), SOURCE])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let requests = process.stdin.take().ok_or("java has no input")?;
        let answers = BufReader::new(process.stdout.take().ok_or("java has no output")?).lines();
        Ok(Self { requests, answers, _process: process })
    }

    /// Fills the outbox, and sends it from the log, which leaves the rows for another contestant.
    /// Returns the events sent each second, and the peak memory.
    pub(super) async fn drain(
        &mut self,
        broker: &str,
        backlog: Backlog,
    ) -> Result<(f64, f64), BoxError> {
        stage::run(DROP_SLOT).await?;
        stage::run("drop publication if exists bench; create publication bench for table @outbox with (publish = 'insert')").await?;
        stage::run("select pg_create_logical_replication_slot('bench', 'pgoutput')").await?;
        backlog.fill().await?;

        let destination = destination(broker).await?;
        let ((server, name), events) = (destination.address(), backlog.events);
        self.requests.write_all(format!("{server} {name} {events}\n").as_bytes()).await?;
        let answer = self.answers.next_line().await?.ok_or("Debezium has ended")?;
        let (rate, megabytes) =
            answer.split_once(' ').ok_or_else(|| format!("Debezium said {answer}"))?;

        while stage::number(
            "select count(*) from pg_replication_slots where slot_name = 'bench' and active",
        )
        .await?
            > 0
        {}
        stage::run(DROP_SLOT).await?;
        stage::run("drop publication bench").await?;
        backlog.check(&*destination).await?;
        Ok((rate.parse()?, megabytes.parse()?))
    }
}
