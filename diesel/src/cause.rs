//! An error with its ids and numbers left open.

use std::fmt;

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

    /// Whether `error` has this cause.
    pub fn matches(&self, error: &str) -> bool {
        let mut others = parts(error);
        let fits = |own| others.next().is_some_and(|one| own == one || own == OPEN && varies(one));
        parts(&self.0).all(fits) && others.next().is_none()
    }

    /// PostgreSQL's regular expression for [`matches`](Self::matches).
    pub fn pattern(&self) -> String {
        let escaped = |character: char| match character.is_ascii_punctuation() {
            true => format!("\\{character}"),
            false => character.to_string(),
        };
        let written = |part: &str| match part {
            OPEN => OPEN_PATTERN.to_owned(),
            _ => part.chars().map(escaped).collect(),
        };
        format!("^{}$", parts(&self.0).map(written).collect::<String>())
    }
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
