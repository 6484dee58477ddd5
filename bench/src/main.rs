//! Measures one scenario on PostgreSQL, and prints each figure by name. `scripts/bench` runs it.

mod dashboard;
mod memory;
mod schedule;
mod stage;

use ferrybox::BoxError;
use stage::{Size, Stage};

const USAGE: &str = "usage: bench schedule|dashboard|backlog|stalled|large full|quick|tiny";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [scenario, size] = arguments.as_slice() else { return Err(USAGE.into()) };
    let stage = Stage::new(Size::named(size).ok_or(USAGE)?).await?;
    let figures = match scenario.as_str() {
        "schedule" => schedule::run(&stage).await,
        "dashboard" => dashboard::run(&stage).await,
        "backlog" => memory::backlog(&stage).await,
        "stalled" => memory::stalled(&stage).await,
        "large" => memory::large(&stage).await,
        _ => Err(USAGE.into()),
    };
    stage.clear().await?;
    for (name, value) in figures? {
        println!("{name:<32} {value:>10.1}");
    }
    Ok(())
}
