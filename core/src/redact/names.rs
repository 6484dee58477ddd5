//! Which fields are sensitive.
//!
//! A message lists them, joined by commas. Beside fields' names, the list may have `partitionkey` for
//! the key, and `*` for every field that it does not list as `!name`.

use crate::event::{EVERY_OTHER, KEY};

pub(super) struct Names {
    hidden: Vec<String>,
    /// `Some` if all others are hidden too.
    shown: Option<Vec<String>>,
}

fn normal(name: &str) -> String {
    name.replace(['_', '-'], "").to_lowercase()
}

impl Names {
    pub(super) fn exactly(names: &[&str]) -> Self {
        Self { hidden: names.iter().map(|name| normal(name)).collect(), shown: None }
    }

    pub(super) fn parse(list: &str) -> Self {
        let names: Vec<_> = list.split(',').collect();
        let shown = names.iter().filter_map(|name| name.strip_prefix('!')).map(normal).collect();
        Self { shown: names.contains(&EVERY_OTHER).then_some(shown), ..Self::exactly(&names) }
    }

    pub(super) fn hides(&self, name: &str) -> bool {
        let name = normal(name);
        self.hidden.contains(&name) || self.shown.as_ref().is_some_and(|all| !all.contains(&name))
    }

    pub(super) fn hides_unnamed(&self) -> bool {
        self.shown.is_some()
    }

    pub(super) fn hides_key(&self) -> bool {
        self.hidden.iter().any(|name| name == KEY)
    }
}
