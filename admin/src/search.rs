//! One search over every state.

use ferrybox_core::{Error, ErrorKind, EventId, limits};
use serde::Serialize;
use uuid::Uuid;

use crate::entry::Found;
use crate::sql::search::Searched;
use crate::{Admin, Entry, State};

const HITS: usize = 25;
/// How many rows it reads if the first ones matched only on masked values.
const CANDIDATES: usize = 1000;
const SHORTEST_ID: usize = 4;

/// What a search found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Search {
    /// Up to 25 in each state, with the states that need attention first.
    pub hits: Vec<Hit>,
    /// The states that have more hits.
    pub with_more: Vec<State>,
    /// The states that were not read to the end. The search reads 10,000 rows of each, and 8 MiB of
    /// their payloads: the newest of finished messages, and the oldest of others. Outside the outbox,
    /// an id or its start is found anywhere.
    pub cut_short: Vec<State>,
}

/// A message that a search found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Hit {
    /// The message.
    #[serde(flatten)]
    pub entry: Entry,
    /// What matched: `id`, `foreign id`, `key`, `tenant`, `correlation id`, `type`, `subscription`,
    /// `error` or `payload`.
    pub matched: &'static str,
}

struct Term<'t> {
    text: &'t str,
    /// The first and the last id that start with it.
    ids: Option<(Uuid, Uuid)>,
}

impl<'t> Term<'t> {
    fn new(text: &'t str) -> Result<Self, Error> {
        let text = text.trim();
        if text.is_empty() || text.len() > limits::MAX_FIELD_BYTES || text.contains('\0') {
            let reason = "the text must be 1 to 1,024 bytes, with no NUL";
            return Err(Error::new(ErrorKind::Invalid, "search", reason));
        }
        let digits = text.trim_end_matches(['…', '.']).replace('-', "");
        let id = |fill: &str| Uuid::try_parse((digits.clone() + &fill.repeat(32)).get(..32)?).ok();
        let is_start = (SHORTEST_ID..=32).contains(&digits.len());
        Ok(Self { text, ids: id("0").zip(id("f")).filter(|_| is_start) })
    }

    fn starts(&self, id: EventId) -> bool {
        self.ids.is_some_and(|(first, last)| (first..=last).contains(&id.as_uuid()))
    }

    /// The database sees every value, so this looks again at what an operator may see.
    fn hit(&self, Found { entry, message, .. }: Found) -> Option<Hit> {
        let is = |field: &Option<String>| field.as_deref() == Some(self.text);
        let lower = self.text.to_lowercase();
        let in_payload = || String::from_utf8_lossy(message.masked().payload()).contains(self.text);
        let fields = [
            ("id", self.starts(entry.id)),
            ("foreign id", message.foreign_id() == Some(self.text)),
            ("key", is(&entry.key)),
            ("tenant", is(&entry.tenant)),
            ("correlation id", is(&entry.correlation_id)),
            ("type", is(&entry.event_type)),
            ("subscription", is(&entry.subscription)),
            ("error", entry.error.iter().any(|error| error.to_lowercase().contains(&lower))),
        ];
        let field = fields.into_iter().find(|(_, matches)| *matches).map(|(name, _)| name);
        Some(Hit { matched: field.or_else(|| in_payload().then_some("payload"))?, entry })
    }
}

impl Admin {
    /// Finds messages in any state by their id or its start, their foreign id, key, tenant,
    /// correlation id, type or subscription, or by part of their error or payload. Only an error
    /// matches in any case. Nothing matches on a masked value.
    pub async fn search(&self, text: &str) -> Result<Search, Error> {
        use State::{Dead, Pending, Processed, Scheduled, Sent, Unrouted, Waiting};
        let (term, mut search) = (Term::new(text)?, Search::default());
        let states = [Dead, Waiting, Unrouted, Pending, Scheduled, Sent, Processed];
        let each = states.map(|state| self.search_state(state, &term));
        let found = futures_util::future::try_join_all(each).await?;
        for (state, (hits, is_cut)) in states.into_iter().zip(found) {
            search.with_more.extend((hits.len() > HITS).then_some(state));
            search.cut_short.extend(is_cut.then_some(state));
            search.hits.extend(hits.into_iter().take(HITS));
        }
        self.explain(search.hits.iter_mut().map(|hit| &mut hit.entry).collect()).await?;
        Ok(search)
    }

    /// Its hits, and whether it stopped before the end.
    async fn search_state(&self, state: State, term: &Term<'_>) -> Result<(Vec<Hit>, bool), Error> {
        let searched = Searched::new(&self.database, state, term.text, term.ids);
        let by_id = searched.by_id(HITS + 1).await?;
        let mut hits: Vec<_> = by_id.into_iter().filter_map(|found| term.hit(found)).collect();
        let (mut others, mut is_cut) = (Vec::new(), false);
        for window in 0..searched.windows() {
            for limit in [HITS + 3, CANDIDATES] {
                let found = searched.in_window(window, limit).await?;
                let is_all = found.len() < limit;
                is_cut |= found.iter().any(|(is_edge, _)| *is_edge);
                let found: Vec<_> =
                    found.into_iter().filter_map(|(_, one)| term.hit(one)).collect();
                if is_all || found.len() > HITS || limit == CANDIDATES {
                    others.extend(found);
                    break;
                }
            }
        }
        others.retain(|hit| !(searched.finds_ids() && hit.matched == "id"));
        if searched.is_newest_first() {
            others.sort_by_key(|hit| std::cmp::Reverse(hit.entry.at));
        }
        hits.extend(others);
        Ok((hits, is_cut))
    }
}
