//! The CPU time that this process, the database and a broker use. It swings less than wall time.

use std::collections::HashMap;

use ferrybox::BoxError;
use serde::{Deserialize, Serialize};

use crate::figures::Figures;
use crate::stage::variable;

/// Linux counts in hundredths of a second.
const MICROSECONDS_A_TICK: f64 = 10_000.0;

/// Microseconds for each event.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Cpu {
    own: f64,
    database: f64,
    broker: f64,
}

impl Cpu {
    pub(crate) fn report(self, name: &str, figures: &mut Figures) {
        for (part, time) in
            [("own", self.own), ("database", self.database), ("broker", self.broker)]
        {
            figures.add(format!("{name}_{part}_cpu_us"), time);
        }
    }
}

pub(crate) struct Meter {
    /// The first process of the database and of the broker.
    servers: [Option<u32>; 2],
    at_start: [u64; 3],
}

impl Meter {
    /// For the servers that these URLs name.
    pub(crate) fn start(database: &str, broker: &str) -> Result<Self, BoxError> {
        let mut meter =
            Self { servers: [process_of(database)?, process_of(broker)?], at_start: [0; 3] };
        meter.at_start = meter.ticks()?;
        Ok(meter)
    }

    pub(crate) fn stop(self, events: u64) -> Result<Cpu, BoxError> {
        let now = self.ticks()?;
        let [own, database, broker] = [0, 1, 2].map(|part| {
            now[part].saturating_sub(self.at_start[part]) as f64 * MICROSECONDS_A_TICK
                / events.max(1) as f64
        });
        Ok(Cpu { own, database, broker })
    }

    fn ticks(&self) -> Result<[u64; 3], BoxError> {
        let all: HashMap<_, _> = std::fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .filter_map(|id| Some((id, Process::read(id)?)))
            .collect();
        let of_family = |first: Option<u32>| {
            let descends = |id: &u32| {
                let mut line = std::iter::successors(Some(*id), |id| Some(all.get(id)?.parent));
                line.any(|ancestor| Some(ancestor) == first)
            };
            all.iter().filter(|(id, _)| descends(id)).map(|(_, one)| one.own + one.reaped).sum()
        };
        let own = all.get(&std::process::id()).map_or(0, |process| process.own);
        Ok([own, of_family(self.servers[0]), of_family(self.servers[1])])
    }
}

struct Process {
    parent: u32,
    own: u64,
    /// The ticks of its children that have ended.
    reaped: u64,
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let number = |index: usize| fields.get(index)?.parse::<u64>().ok();
        let (own, reaped) = (number(11)? + number(12)?, number(13)? + number(14)?);
        Some(Self { parent: number(1)?.try_into().ok()?, own, reaped })
    }
}

/// `scripts/services` notes each server's process.
fn process_of(url: &str) -> Result<Option<u32>, BoxError> {
    let server = match url.split(':').next().unwrap_or_default() {
        "memory" => return Ok(None),
        scheme @ ("kafka" | "nats") => format!("{scheme}.1"),
        scheme => scheme.to_owned(),
    };
    let noted = std::fs::read_to_string(format!("{}/pids/{server}", variable("SERVICES")?))?;
    Ok(Some(noted.split(' ').next().unwrap_or_default().parse()?))
}
