use serde::Serialize;

/// What a look at a database or a broker found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Each risk.
    pub findings: Vec<Finding>,
    /// What could not be looked at, and why.
    pub unchecked: Vec<String>,
}

/// Something that can lose, delay or reorder messages.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// Its kind, such as `replicas`. It stays the same between versions.
    pub code: &'static str,
    /// What is wrong, and what can follow from it.
    pub risk: String,
    /// How to mend it.
    pub remedy: String,
}

impl Diagnosis {
    /// Adds a finding.
    pub fn add(&mut self, code: &'static str, risk: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding { code, risk: risk.into(), remedy: remedy.into() });
    }

    /// Adds what `other` has, and it lacks.
    pub fn merge(&mut self, mut other: Self) {
        other.findings.retain(|new| self.findings.iter().all(|old| old.risk != new.risk));
        other.unchecked.retain(|new| !self.unchecked.contains(new));
        self.findings.extend(other.findings);
        self.unchecked.extend(other.unchecked);
    }

    /// Adds a finding if `place` keeps messages for less than an outage may take.
    pub fn check_retention(&mut self, place: &str, kept: std::time::Duration) {
        if kept.as_secs() < 3600 {
            let risk = format!(
                "{place} keeps messages for {} s, so a longer stop loses them",
                kept.as_secs()
            );
            self.add("retention", risk, "keep them for days");
        }
    }

    /// Says that `reader` is more than half as far behind as messages are `kept`.
    #[doc(hidden)]
    pub fn add_lag(&mut self, reader: &str, kept: std::time::Duration) {
        let risk = format!(
            "{reader} has messages waiting that have used up more than half of the {} s for which \
             the broker keeps them",
            kept.as_secs()
        );
        self.add("retention", risk, "start or add consumers, or keep messages for longer");
    }
}
