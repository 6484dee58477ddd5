//! `ferrybox status`.

use ferrybox::admin::{Size, Status, Stuck};

use crate::args::Shared;
use crate::output::{self, counted, or_blank, relative};
use crate::{Failure, failure};

pub(super) async fn run(shared: &Shared, check: bool) -> Result<(), Failure> {
    let admin = shared.admin_with_broker().await?;
    let status = admin.status().await?;
    let printed = match shared.json {
        true => output::json(&status),
        false => print(&status, &admin.database_name().await?),
    };
    let has_trouble = check && !status.problems.is_empty();
    failure::verdict(printed, has_trouble.then_some(Failure::NeedsAttention))
}

fn print(status: &Status, database: &str) -> Result<(), Failure> {
    let row = |(state, size): (&str, Size)| {
        let oldest = (size.count > 0).then(|| output::duration(size.oldest_seconds as u64));
        let count = format!("{}{}", if size.estimated { "up to " } else { "" }, size.count);
        [state.to_owned(), count, or_blank(&oldest)]
    };
    let backlogs = status.backlogs;
    let sizes = [
        ("pending", backlogs.pending),
        ("waiting", backlogs.waiting),
        ("unrouted", backlogs.unrouted),
        ("dead", backlogs.dead),
    ];
    output::table(["state", "messages", "oldest"], sizes.map(row))?;
    let (relays, consumers) =
        (counted(status.relays as u64, "relay"), counted(status.consumers as u64, "consumer"));
    let mut notes =
        vec![format!("\nDatabase: {database}"), format!("Running: {relays}, {consumers}.")];
    notes.extend((status.paused_tenants > 0).then(|| {
        format!(
            "Paused: {}; see `ferrybox tenants`.",
            counted(status.paused_tenants as u64, "tenant")
        )
    }));
    notes.extend(
        (!status.paused.is_empty()).then(|| format!("Paused: {}.", status.paused.join(", "))),
    );
    notes.extend(status.frozen.then(|| "All schedules are frozen.".to_owned()));
    notes.extend(status.stuck.is_empty().then(|| "No key is stuck.".to_owned()));
    notes.extend((!status.problems.is_empty()).then(|| "\nNeeds attention:".to_owned()));
    notes.extend(status.problems.iter().map(|problem| format!("  {}", problem.text)));
    output::lines(&notes.join("\n"))?;
    if status.stuck.is_empty() {
        return Ok(());
    }
    let is_cut = status.stuck.len() >= 50;
    output::lines(if is_cut {
        "\nThe 50 keys that have been stuck longest:"
    } else {
        "\nStuck keys:"
    })?;
    let titles = ["key", "tenant", "subscription", "since", "behind", "next try", "id", "error"];
    output::table(titles, status.stuck.iter().map(stuck_row))
}

fn stuck_row(Stuck { entry, behind, .. }: &Stuck) -> [String; 8] {
    [
        or_blank(&entry.key),
        or_blank(&entry.tenant),
        entry.subscription.clone().unwrap_or_else(|| "(outbox)".to_owned()),
        relative(entry.at),
        or_blank(&behind.map(|behind| behind.to_string())),
        or_blank(&entry.wait.as_ref().map(super::entries::wait)),
        entry.id.to_string(),
        or_blank(&entry.error),
    ]
}
