//! Measures ferrybox through its public API. `scripts/bench` starts the servers and runs it.

mod brokers;
mod bus;
mod chart;
mod cpu;
mod dashboard;
mod drain;
mod figures;
mod growth;
mod handle;
mod idle;
mod latency;
mod memory;
mod order;
mod publish;
mod recovery;
mod report;
mod saga;
mod schedule;
mod size;
mod sqlite;
mod stage;
mod sustain;
mod tally;
mod tenants;

use std::path::Path;
use std::process::Stdio;

use brokers::{BROKERS, TRANSPORTS};
use ferrybox::BoxError;
use figures::Figures;
use serde::de::DeserializeOwned;
use size::Size;
use stage::Stage;
use tokio::process::Command;

/// These run when none is named.
const MAIN: [&str; 6] = ["drain", "publish", "handle", "latency", "idle", "sustain"];
/// These count statements, which costs each statement some time.
const COUNTING: [&str; 4] = ["idle", "hot-key", "scale", "growth"];
/// These join them in every run but a quick one.
const OTHERS: [&str; 18] = [
    "pipeline",
    "plain",
    "retention",
    "recovery",
    "mysql",
    "saga",
    "tenants",
    "hot-key",
    "payload",
    "scale",
    "sqlite",
    "bus",
    "schedule",
    "dashboard",
    "backlog",
    "stalled",
    "large",
    "growth",
];

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--scenario", scenario, size] => answer(&measure(scenario, Size::named(size)?).await?),
        ["--relay", job] => answer(&drain::relay(serde_json::from_str(job)?).await?),
        ["--flow", job] => answer(&sustain::flow(serde_json::from_str(job)?).await?),
        [size, directory, ref scenarios @ ..] => run(size, Path::new(directory), scenarios).await,
        _ => Err("usage: scripts/bench [SCENARIO...] [--quick|--tiny]".into()),
    }
}

async fn run(size: &str, directory: &Path, named: &[&str]) -> Result<(), BoxError> {
    let all = [&MAIN[..], &OTHERS].concat();
    if let Some(unknown) =
        named.iter().find(|name| !all.contains(name) && on_one_transport(name).is_none())
    {
        return Err(format!("{unknown} is not one of {}", all.join(", ")).into());
    }
    let scenarios = match named {
        [] if size == "quick" => &MAIN[..],
        [] => &all,
        named => named,
    };
    let mut medians = Vec::new();
    for scenario in scenarios {
        let mut command = own_process(&["--scenario", scenario, size])?;
        if !COUNTING.contains(scenario) {
            command.env("FERRYBOX_TEST_POSTGRES_URL", stage::url_without_counting()?);
        }
        let mut figures: Figures = answer_of(command, scenario).await?;
        // In a short round, start-up and a cold JVM decide more than the work does.
        if size == "quick" {
            figures.leave_out(|name| name.contains("_vs_") || name.ends_with("_pace"));
        }
        report::print(scenario, &figures);
        medians.extend(figures.medians());
        report::write(directory, &medians)?;
    }
    Ok(())
}

async fn measure(scenario: &str, size: Size) -> Result<Figures, BoxError> {
    let stage = Stage::fresh(size).await?;
    let mut figures = Figures::default();
    match scenario {
        "drain" => drain::run(&stage, &BROKERS, &mut figures).await?,
        "mysql" => drain::mysql::run(size, &mut figures).await?,
        "hot-key" => drain::hot_key(&stage, &mut figures).await?,
        "payload" => drain::large_payloads(&stage, &mut figures).await?,
        "publish" => publish::run(&stage, &mut figures).await?,
        "handle" => handle::run(&stage, &mut figures).await?,
        "saga" => saga::run(&stage, &mut figures).await?,
        "tenants" => {
            tenants::run(&stage, &TRANSPORTS, &mut figures).await?;
            figures.add("many_tenants_per_second", recovery::of_many_tenants(&stage).await?);
            sustain::fair_pace(&stage, &mut figures).await?;
        }
        "latency" => latency::run(&stage, &TRANSPORTS, &mut figures).await?,
        "idle" => idle::run(&stage, &mut figures).await?,
        "sustain" => sustain::run(&stage, &TRANSPORTS, &mut figures).await?,
        "pipeline" => sustain::against_bare(&stage, &mut figures).await?,
        "plain" => sustain::plain(&stage, &mut figures).await?,
        "retention" => sustain::retention(&stage, &mut figures).await?,
        "recovery" => sustain::recovery_pace(&stage, &mut figures).await?,
        "scale" => sustain::scale(&stage, &mut figures).await?,
        "sqlite" => sqlite::run(size, &mut figures).await?,
        "bus" => bus::run(size, &mut figures).await?,
        "schedule" => schedule::run(&stage, &mut figures).await?,
        "dashboard" => dashboard::run(&stage, &mut figures).await?,
        "backlog" => memory::backlog(&stage, &mut figures).await?,
        "stalled" => memory::stalled(&stage, &mut figures).await?,
        "large" => memory::large(&stage, &mut figures).await?,
        "growth" => growth::measure(&stage, &mut figures).await?,
        _ => match on_one_transport(scenario).ok_or("there is no such scenario")? {
            ("sustain", transport) => sustain::run(&stage, &[transport], &mut figures).await?,
            ("latency", transport) => latency::run(&stage, &[transport], &mut figures).await?,
            ("drain", broker) => drain::run(&stage, &[broker], &mut figures).await?,
            (_, transport) => tenants::run(&stage, &[transport], &mut figures).await?,
        },
    }
    stage.clear().await?;
    Ok(figures)
}

/// The two parts of a name such as `sustain-kafka`.
fn on_one_transport(name: &str) -> Option<(&str, &str)> {
    let is_known = |(scenario, transport): &(&str, &str)| match *scenario {
        "latency" | "sustain" | "tenants" => TRANSPORTS.contains(transport),
        "drain" => BROKERS.contains(transport),
        _ => false,
    };
    name.split_once('-').filter(is_known)
}

/// This program again, so that the peak memory is that of one job.
fn own_process(arguments: &[&str]) -> Result<Command, BoxError> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments).stdout(Stdio::piped()).kill_on_drop(true);
    Ok(command)
}

async fn in_own_process<T: DeserializeOwned>(arguments: &[&str]) -> Result<T, BoxError> {
    answer_of(own_process(arguments)?, arguments[0]).await
}

async fn answer_of<T: DeserializeOwned>(mut command: Command, job: &str) -> Result<T, BoxError> {
    let output = command.spawn()?.wait_with_output().await?;
    if !output.status.success() {
        return Err(format!("bench {job} failed").into());
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn answer(value: &impl serde::Serialize) -> Result<(), BoxError> {
    Ok(serde_json::to_writer(std::io::stdout(), value)?)
}
