use std::fmt;
use std::str::FromStr;

use crate::{Error, ErrorKind, limits};

/// A set of event types, with the same meaning on every transport.
///
/// `*` stands for one word. A final `**` stands for one or more.
///
/// ```
/// # use ferrybox_core::Pattern;
/// let one: Pattern = "match.*".parse()?;
/// assert!(one.matches("match.started") && !one.matches("match.goal.scored"));
/// let any: Pattern = "match.**".parse()?;
/// assert!(any.matches("match.goal.scored") && !any.matches("match"));
/// # Ok::<(), ferrybox_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern(String);

impl Pattern {
    /// Whether `event_type` is in the set.
    pub fn matches(&self, event_type: &str) -> bool {
        Self::text_matches(&self.0, event_type)
    }

    pub(crate) fn text_matches(pattern: &str, event_type: &str) -> bool {
        let mut words = event_type.split('.');
        for wanted in pattern.split('.') {
            match (wanted, words.next()) {
                (_, None) => return false,
                ("**", Some(_)) => return true,
                ("*", Some(_)) => {}
                (wanted, Some(word)) if wanted == word => {}
                _ => return false,
            }
        }
        words.next().is_none()
    }

    /// The words between its dots: literals, `*`, and perhaps a final `**`.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.0.split('.')
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let last = text.split('.').count() - 1;
        let literal = text.split('.').enumerate().map(|(index, word)| match word {
            "*" => "x",
            "**" if index == last => "xx",
            word => word,
        });
        match limits::check_type(&literal.collect::<Vec<_>>().join(".")) {
            Ok(()) => Ok(Self(text.to_owned())),
            Err(reason) => Err(Error::new(
                ErrorKind::Invalid,
                format!("use the pattern {text:?}"),
                format!("it {reason}; write `*` for one word, or a final `**` for one or more"),
            )),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_stand_for_whole_words() {
        let matches = |pattern: &str, name| pattern.parse::<Pattern>().unwrap().matches(name);
        assert!(matches("a.*.c", "a.b.c"));
        assert!(matches("**", "a"));
        assert!(!matches("a.*", "a"));
        assert!(!matches("a.b", "a.bc"));
        assert!(!matches("a", "a.b"));
    }

    #[test]
    fn other_brokers_wildcards_are_refused_with_ours() {
        for bad in ["", "a.#", "a.>", "a.**.b", "a*", "a..b"] {
            let error = bad.parse::<Pattern>().unwrap_err().to_string();
            assert!(error.contains("a final `**`"), "{error}");
        }
    }
}
