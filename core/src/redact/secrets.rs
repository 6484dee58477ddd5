//! Finds a message's sensitive values in other text.

use std::cmp::Reverse;

use serde_json::value::RawValue;

use super::members::{MAX_DEPTH, Member, Members, walk};
use crate::Message;
use crate::envelope::MASK;
use crate::error::printable;

/// A shorter value would be found in text that has nothing to do with it.
const SHORTEST: usize = 3;
/// One that is this long is masked inside a word too.
const UNMISTAKABLE: usize = 6;
const MOST: usize = 1000;

/// The values of some messages' sensitive fields.
#[derive(Default)]
pub struct Secrets {
    /// Longest first, so that none is left half masked.
    values: Vec<String>,
    has_key: bool,
}

impl Message {
    /// Its sensitive values.
    #[doc(hidden)]
    pub fn secrets(&self) -> Secrets {
        Secrets::of(std::slice::from_ref(self))
    }
}

impl Secrets {
    pub(crate) fn of(messages: &[Message]) -> Self {
        let mut secrets = Self::default();
        for message in messages {
            let Some(names) = message.sensitive_names() else { continue };
            secrets.has_key |= names.hides_key();
            secrets.values.extend(message.key().filter(|_| names.hides_key()).map(str::to_owned));
            let mut note = |value: &RawValue| {
                secrets.add(value, 0);
                Member::Dropped
            };
            // What is not JSON has no fields to find, and is masked whole.
            let _ = serde_json::from_slice(message.payload())
                .and_then(|json| walk(json, &names, &mut note));
        }
        secrets.values.sort_by(|a, b| (Reverse(a.len()), a).cmp(&(Reverse(b.len()), b)));
        secrets.values.dedup();
        secrets
    }

    fn add(&mut self, json: &RawValue, depth: usize) {
        let text = json.get();
        if depth > MAX_DEPTH || self.values.len() > MOST {
            return;
        }
        if let Ok(value) = serde_json::from_str::<String>(text) {
            // An error may quote it as JSON or as Rust would.
            let debugged = format!("{value:?}");
            let quoted = [text, &debugged].map(|text| text[1..text.len() - 1].to_owned());
            self.values.extend(quoted.into_iter().filter(|quoted| *quoted != value));
            self.values.extend(Some(printable(&value, usize::MAX)).filter(|one| *one != value));
            self.values.push(value);
        } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
            items.into_iter().for_each(|item| self.add(item, depth + 1));
        } else if let Ok(Members(members)) = serde_json::from_str(text) {
            members.into_iter().for_each(|(_, value)| self.add(value, depth + 1));
        } else if !["null", "true", "false"].contains(&text) {
            self.values.push(text.to_owned());
        }
    }

    /// Whether a value has been masked already, and so is lost.
    pub(super) fn are_masked(&self) -> bool {
        self.values.iter().any(|value| value == MASK)
    }

    /// `text`, with each value masked.
    pub fn hide(&self, text: &str) -> String {
        let values = self.values.iter().filter(|value| value.len() >= SHORTEST);
        values.fold(text.to_owned(), |text, value| hide_one(text, value))
    }

    /// Whether `text` is one of them.
    pub(crate) fn has(&self, text: &str) -> bool {
        self.values.iter().any(|value| value == text)
    }

    /// A message's key, with each value masked.
    pub fn hide_in_key(&self, key: &str) -> String {
        match self.has_key || self.has(key) {
            true => MASK.to_owned(),
            false => self.hide(key),
        }
    }
}

fn hide_one(text: String, value: &str) -> String {
    if !text.contains(value) {
        return text;
    }
    let (mut hidden, mut copied) = (String::new(), 0);
    for (start, _) in text.match_indices(value) {
        let end = start + value.len();
        let is_in_a_word = text[..start].ends_with(char::is_alphanumeric)
            || text[end..].starts_with(char::is_alphanumeric);
        if value.len() >= UNMISTAKABLE || !is_in_a_word {
            hidden.extend([&text[copied..start], MASK]);
            copied = end;
        }
    }
    hidden + &text[copied..]
}

#[cfg(test)]
mod tests {
    use crate::redact::tests::marked;

    #[test]
    fn a_value_is_masked_however_it_is_quoted_but_not_inside_another_number() {
        let payload = r#"{"card":{"holder":"O\"Neil\n","cvv":123,"ok":true},"order":51234}"#;
        let secrets = marked("card", payload).secrets();
        let error = format!("order 51234, cvv=(123), {:?}, O\"Neil\n is not true", "O\"Neil\n");
        assert_eq!(secrets.hide(&error), r#"order 51234, cvv=(***), "***", *** is not true"#);
        assert!(!secrets.are_masked() && marked("card", payload).masked().secrets().are_masked());
    }
}
