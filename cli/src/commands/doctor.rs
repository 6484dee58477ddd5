use ferrybox::Diagnosis;
use ferrybox::admin::Admin;

use crate::args::Shared;
use crate::{Failure, failure, output};

pub(super) async fn run(shared: &Shared) -> Result<(), Failure> {
    let is_given = |url: &Option<String>| url.as_ref().is_some_and(|url| !url.is_empty());
    let has_broker = is_given(&shared.transport) && !shared.is_in_memory();
    let found = match (is_given(&shared.database), has_broker) {
        (false, true) => shared.broker()?.diagnose(&[]).await?,
        (_, true) => {
            Admin::new(&shared.database()?).with_transport(shared.broker()?).doctor().await?
        }
        (_, false) => Admin::new(&shared.database()?).doctor().await?,
    };
    let printed = output::either(shared.json, &found, &text(&found));
    failure::verdict(printed, (!found.findings.is_empty()).then_some(Failure::NeedsAttention))
}

fn text(found: &Diagnosis) -> String {
    let one_line = |text: &str| text.replace('\n', " ");
    let mut text = String::new();
    for finding in &found.findings {
        let (risk, remedy) = (one_line(&finding.risk), one_line(&finding.remedy));
        text += &format!("{}: {risk}\n  remedy: {remedy}\n", finding.code);
    }
    for what in &found.unchecked {
        text += &format!("not checked: {}\n", one_line(what));
    }
    match found.findings.len() {
        0 => text + "No risk found.",
        count => format!("{text}{} found.", output::counted(count as u64, "risk")),
    }
}
