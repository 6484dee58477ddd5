use serde::{Deserialize, Serialize};

/// What a scenario measured: for each name, one value from each round.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Figures(Vec<(String, Vec<f64>)>);

impl Figures {
    /// A tiny run may have nothing to divide by, and then has no such figure.
    pub(crate) fn add(&mut self, name: impl Into<String>, value: f64) {
        if !value.is_finite() {
            return;
        }
        let name = name.into();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.0.push((name, vec![value])),
        }
    }

    pub(crate) fn leave_out(&mut self, is_unwanted: impl Fn(&str) -> bool) {
        self.0.retain(|(name, _)| !is_unwanted(name));
    }

    pub(crate) fn rounds(&self) -> impl Iterator<Item = (&str, &[f64])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    pub(crate) fn medians(&self) -> impl Iterator<Item = (String, f64)> {
        self.rounds().map(|(name, values)| (name.to_owned(), quantile(values, 0.5)))
    }
}

/// The least value that this fraction of the values do not exceed.
pub(crate) fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    let rank = (values.len() as f64 * fraction).ceil() as usize;
    values.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}
