//! Lists messages, a page at a time.

use ferrybox_core::Error;
use serde::Serialize;

use crate::entry::Stretch;
use crate::sql::listing;
use crate::{Admin, Cursor, Entry, Filter};

const LARGEST_PAGE: usize = 1000;

/// Some of the messages that match a filter. Those still to be handled come oldest first, and
/// finished ones newest first.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Page {
    /// The messages.
    pub entries: Vec<Entry>,
    /// Where the next page starts; `None` at the end.
    pub next: Option<Cursor>,
    /// Whether the search stopped after 20,000 rows, before the page was full. More may match
    /// from `next` on.
    pub search_cut_short: bool,
}

impl Admin {
    /// Up to `limit` (at most 1,000) messages that match, from `after` on.
    pub async fn list(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Page, Error> {
        let Stretch { found, next, is_cut_short } = self.find(filter, after, limit).await?;
        let mut entries: Vec<_> = found.into_iter().map(|found| found.entry).collect();
        self.explain(entries.iter_mut().collect()).await?;
        Ok(Page { entries, next, search_cut_short: is_cut_short })
    }

    pub(crate) async fn find(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Stretch, Error> {
        listing::page(&self.database, filter, after, limit.clamp(1, LARGEST_PAGE)).await
    }

    /// How many messages match. Unlike a listing, it reads as far as it must.
    pub async fn count(&self, filter: &Filter) -> Result<u64, Error> {
        listing::count(&self.database, filter).await
    }
}
