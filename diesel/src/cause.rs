//! An error with its ids and numbers left open.

use std::fmt;

use ferrybox_core::internal::MASK;

/// What stands for a word that has a digit in it.
const OPEN: &str = "N";
const OPEN_PATTERN: &str = "(?:N|[A-Za-z_-]*[0-9][A-Za-z0-9_-]*)";

/// Text such as `503 for order N`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cause(String);

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-')
}

/// Its words, and what is between them.
fn parts(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let is_word = is_in_word(text.chars().next()?);
        let end = text.find(|next| is_in_word(next) != is_word).unwrap_or(text.len());
        let part;
        (part, text) = text.split_at(end);
        Some(part)
    })
}

fn varies(part: &str) -> bool {
    part == OPEN || part.bytes().any(|byte| byte.is_ascii_digit())
}

impl Cause {
    /// The cause that is written so.
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// The widest cause of `error`, which is the same for all that differ only in ids and numbers.
    pub fn of(error: &str) -> Self {
        Self(parts(error).map(|part| if varies(part) { OPEN } else { part }).collect())
    }

    /// Opens the words in which `error`, which has the same widest cause, differs.
    pub fn widen(&mut self, error: &str) {
        let paired = parts(&self.0).zip(parts(error));
        self.0 = paired.map(|(own, other)| if own == other { own } else { OPEN }).collect();
    }

    /// The first of an error's numbers that could be an HTTP status of failure.
    pub fn status_in(error: &str) -> Option<u16> {
        parts(error).flat_map(str::parse).find(|number| (400..600).contains(number))
    }

    /// Whether `error` has this cause. A mask stands for any text.
    pub fn matches(&self, error: &str) -> bool {
        let mut pieces = self.0.split(MASK).collect::<Vec<_>>().into_iter();
        let mut rest = after(pieces.next().unwrap_or_default(), error);
        let last = pieces.next_back();
        for piece in pieces {
            rest = rest.and_then(|text| ends(text).find_map(|end| after(piece, end)));
        }
        match (rest, last) {
            (Some(rest), Some(last)) => ends(rest).any(|end| after(last, end) == Some("")),
            (rest, _) => rest == Some(""),
        }
    }

    /// The regular expression for [`matches`](Self::matches).
    pub fn pattern(&self) -> String {
        let escaped = |character: char| match character.is_ascii_punctuation() {
            true => format!("\\{character}"),
            false => character.to_string(),
        };
        let written = |part: &str| match part {
            OPEN => OPEN_PATTERN.to_owned(),
            _ => part.chars().map(escaped).collect(),
        };
        let pieces = self.0.split(MASK).map(|piece| parts(piece).map(written).collect::<String>());
        format!("^{}$", pieces.collect::<Vec<_>>().join(".*"))
    }
}

/// What is left of `text`, if it starts as `piece` does.
fn after<'t>(piece: &str, text: &'t str) -> Option<&'t str> {
    parts(piece).try_fold(text, |text, own| match own {
        OPEN => text.strip_prefix(parts(text).next().filter(|word| varies(word))?),
        _ => text.strip_prefix(own),
    })
}

/// The text from each of its characters on, and from its end.
fn ends(text: &str) -> impl Iterator<Item = &str> {
    (0..=text.len()).filter_map(|start| text.get(start..))
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_stands_for_any_text() {
        let cause = Cause::new("no *** for ***, order N");
        assert!(
            cause.matches("no é for for a@b.c, order 7") && !cause.matches("no a for b, order")
        );
    }

    #[test]
    fn only_the_words_that_differ_are_opened() {
        let errors = ["503 for order 7 (é)", "503 for order 0198c0de-aaaa (é)"];
        assert_eq!(Cause::of(errors[0]), Cause::of(errors[1]));
        let mut cause = Cause::new(errors[0]);
        cause.widen(errors[1]);
        assert_eq!(cause.to_string(), "503 for order N (é)");
        assert!(errors.iter().all(|error| cause.matches(error)));
        for other in ["404 for order 7 (é)", "503 for order seven (é)", "503 for order 7 (é) too"]
        {
            assert!(!cause.matches(other), "{other}");
        }
    }
}
