//! Finds the name that an operator probably meant.

use ferrybox_core::Error;

use crate::sql::filters;
use crate::sql::listing::{self, Name};
use crate::{Admin, Filter};

/// The one of `names` that is most like `given`, if it is close. `None` if `given` is among them.
#[doc(hidden)]
pub fn nearest<'n>(given: &str, names: impl IntoIterator<Item = &'n str>) -> Option<&'n str> {
    let typed = given.trim().to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&typed, &name.to_lowercase());
    let names: Vec<_> = names.into_iter().collect();
    let close = names.iter().map(|name| (likeness(name), *name)).filter(|(like, _)| *like > 0.85);
    let best = close.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name);
    best.filter(|_| !names.contains(&given))
}

impl Admin {
    /// For a filter that matches nothing: a sentence that names a subscription, type or tenant that
    /// is close to its own.
    #[doc(hidden)]
    pub async fn hint(&self, filter: &Filter) -> Result<Option<String>, Error> {
        filters::check(&self.database, filter)?;
        for (what, name, given) in [
            ("subscription", Name::Subscription, &filter.subscription),
            ("type", Name::Type, &filter.event_type),
            ("tenant", Name::Tenant, &filter.tenant),
        ] {
            let Some(given) = given else { continue };
            let names = listing::names(&self.database, filter.state, name).await?;
            if let Some(near) = nearest(given, names.iter().map(String::as_str)) {
                return Ok(Some(format!("Did you mean the {what} {near:?}, not {given:?}?")));
            }
        }
        Ok(None)
    }
}
