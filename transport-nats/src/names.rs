//! The names of streams, subjects and consumers.

use ferrybox_core::Pattern;
use ferrybox_core::transport::BrokerUrl;

#[derive(Clone)]
pub(crate) struct Names {
    prefix: String,
    pub(crate) stream: String,
    pub(crate) dead_stream: String,
    /// It takes what is replayed to subscriptions that read someone else's stream.
    pub(crate) replay_stream: String,
}

/// Streams and consumers cannot have a dot in their names, and ours cannot have a tilde.
pub(crate) fn without_dots(name: &str) -> String {
    name.replace('.', "~")
}

impl Names {
    pub(crate) fn new(url: &BrokerUrl) -> Self {
        let stream =
            without_dots(&url.events.clone().unwrap_or_else(|| url.prefix.to_ascii_uppercase()));
        let (dead_stream, replay_stream) = (format!("{stream}_DEAD"), format!("{stream}_REPLAY"));
        Self { prefix: url.prefix.clone(), dead_stream, replay_stream, stream }
    }

    pub(crate) fn event(&self, shard: impl std::fmt::Display, rest: &str) -> String {
        format!("{}.events.{shard}.{rest}", self.prefix)
    }

    pub(crate) fn replay(&self, group: &str) -> String {
        format!("{}.replay.{group}", self.prefix)
    }

    pub(crate) fn dead(&self, subscription: &str) -> String {
        format!("{}.dead.{subscription}", self.prefix)
    }
}

pub(crate) fn consumer(group: &str, shard: Option<u32>) -> String {
    match shard {
        Some(shard) => format!("{}-{shard}", without_dots(group)),
        None => without_dots(group),
    }
}

/// The narrowest single filter that covers all the patterns, which is all that older servers take.
pub(crate) fn covering_filter(patterns: &[Pattern]) -> String {
    let patterns: Vec<Vec<&str>> =
        patterns.iter().map(|pattern| pattern.words().collect()).collect();
    let shortest = patterns.iter().map(Vec::len).min().unwrap_or(1);
    let has_fixed_length =
        |words: &Vec<&str>| words.len() == shortest && words.last() != Some(&"**");
    let is_open = patterns.is_empty() || !patterns.iter().all(has_fixed_length);
    let word = |position: usize| match patterns.first().map(|first| first[position]) {
        _ if is_open && position + 1 == shortest => ">",
        Some(word) if patterns.iter().all(|words| words[position] == word) => word,
        _ => "*",
    };
    (0..shortest).map(word).collect::<Vec<_>>().join(".")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_filter_covers_several_patterns() {
        let cover = |patterns: &[&str]| {
            covering_filter(&patterns.iter().map(|p| p.parse().unwrap()).collect::<Vec<_>>())
        };
        assert_eq!(cover(&["shop.placed"]), "shop.placed");
        assert_eq!(cover(&["shop.placed", "shop.paid"]), "shop.*");
        assert_eq!(cover(&["shop.**"]), "shop.>");
        assert_eq!(cover(&["shop.placed", "shop.placed.late"]), "shop.>");
        assert_eq!(cover(&["shop", "bank.paid"]), ">");
    }
}
