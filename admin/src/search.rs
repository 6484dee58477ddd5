//! One search over every state.

use ferrybox_core::{Error, ErrorKind, EventId, attribute, limits};
use ferrybox_diesel::internal::Statement;
use serde::Serialize;
use uuid::Uuid;

use crate::entry::{Found, IS_NEEDED_TO_MASK};
use crate::sources::Source;
use crate::{Admin, Entry, State};

/// How far it reads in each state: rows, and the bytes of their payloads.
const ROWS: usize = 10_000;
const PAYLOAD_BYTES: usize = 8 << 20;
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

    fn bind(&self, statement: Statement) -> Statement {
        let foreign =
            format!("\"{}\":{}", attribute::FOREIGN_ID, serde_json::Value::from(self.text));
        statement
            .with("text", self.text)
            .with("bytes", bytes::Bytes::from(self.text.to_owned()))
            .with("foreign", foreign)
            .with("first_id", self.ids.map(|(first, _)| first))
            .with("last_id", self.ids.map(|(_, last)| last))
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
        let (database, source) = (&self.database, Source::of(state, &self.database));
        let (mut hits, mut is_cut) = (Vec::new(), false);
        if term.ids.is_some() && source.finds_ids {
            let select = format!(
                "select {} from @{} m where m.id between $first_id and $last_id{} order by m.id limit {HITS} + 1",
                Found::columns(state, database, IS_NEEDED_TO_MASK),
                source.table,
                if state == State::Processed { " and not m.dead" } else { "" }
            );
            let found = database.read(term.bind(database.sql("search", select))).await?;
            hits.extend(found.into_iter().filter_map(|found| term.hit(found)));
        }
        let mut others = Vec::new();
        for part in source.parts.iter().filter(|_| source.has_message) {
            for limit in [HITS + 3, CANDIDATES] {
                let select = database.sql("search", self.window_query(state, part));
                let found: Vec<(bool, Found)> =
                    database.read(term.bind(select).with("limit", limit)).await?;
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
        others.retain(|hit| !(source.finds_ids && hit.matched == "id"));
        if source.newest_first {
            others.sort_by_key(|hit| std::cmp::Reverse(hit.entry.at));
        }
        hits.extend(others);
        Ok((hits, is_cut))
    }

    /// Selects the window's rows that may match, and those at which a bound is reached.
    fn window_query(&self, state: State, part: &str) -> String {
        let (database, source) = (&self.database, Source::of(state, &self.database));
        let Source { table, order, subscription, error, .. } = source;
        let (direction, find) = (source.direction(), database.choose("strpos", "instr"));
        let in_payload = database
            .choose("position($bytes in m.payload)", "instr(cast(m.payload as blob), $bytes)");
        // Few rows of the outbox have an error, so they are looked up once and not for each.
        let in_error = match state {
            State::Pending => {
                format!(
                    "m.seq in (select seq from @holds where {find}(lower(error), lower($text)) > 0)"
                )
            }
            _ => format!("{find}(lower({error}), lower($text)) > 0"),
        };
        let is_read = format!("m.bytes - length(m.payload) < {PAYLOAD_BYTES}");
        let is_edge =
            format!("(m.position > {ROWS} or ({is_read} and m.bytes >= {PAYLOAD_BYTES}))");
        format!(
            "select {is_edge}, {} from (
                 select m.*, row_number() over ahead as position, sum(length(m.payload)) over ahead as bytes
                 from (select * from @{table} m where {part} order by {order} {direction} limit {ROWS} + 1) m
                 window ahead as (order by {order} {direction} rows unbounded preceding)
             ) m
             where {is_edge} or m.id between $first_id and $last_id or {find}(m.attributes, $foreign) > 0
                 or $text in (m.key, m.tenant, m.correlation_id, m.type, {subscription}) or {in_error}
                 or case when {is_read} then {in_payload} > 0 else false end
             order by {order} {direction} limit $limit",
            Found::columns(state, database, &format!("{is_read} or {IS_NEEDED_TO_MASK}")),
        )
    }
}
