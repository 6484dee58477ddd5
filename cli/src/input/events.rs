//! The CloudEvents in a file: one JSON object, an array of them, or any sequence of those.

use std::path::Path;

use ferrybox::internal::{is_json, reformat_json};
use ferrybox::{Message, attribute, cloudevents, limits};
use serde_json::value::RawValue;

use super::text::{MAX_BYTES, Text, is_padding};
use crate::Failure;

/// What may come next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    EventOrArray,
    FirstItem,
    Item,
    CommaOrEnd,
}

/// Holds about one event in memory at a time.
pub(crate) struct Events {
    text: Text,
    expected: Expected,
    /// Where in the text's content the latest event starts, and where the unread rest does.
    start: usize,
    rest: usize,
}

impl Events {
    pub(crate) fn open(path: &Path) -> Result<Self, Failure> {
        Ok(Self { text: Text::open(path)?, expected: Expected::EventOrArray, start: 0, rest: 0 })
    }

    /// The file and the line of the latest event.
    pub(crate) fn place(&self) -> String {
        self.text.place(self.start)
    }

    /// The text of the next one.
    pub(crate) fn next_json(&mut self) -> Result<Option<String>, Failure> {
        use Expected::{CommaOrEnd, EventOrArray, FirstItem, Item};
        loop {
            let next = self.peek()?;
            let not_json =
                |problem| self.text.refuse(self.rest, &format!("it is not JSON ({problem})"));
            self.expected = match (self.expected, next) {
                (EventOrArray, None) => return Ok(None),
                (_, None) => return Err(not_json("it ends inside an array")),
                (EventOrArray, Some('[')) => FirstItem,
                (FirstItem | CommaOrEnd, Some(']')) => EventOrArray,
                (CommaOrEnd, Some(',')) => Item,
                (CommaOrEnd, _) => return Err(not_json("expected `,` or `]`")),
                (EventOrArray, _) => return self.value().map(Some),
                (FirstItem | Item, _) => {
                    self.expected = CommaOrEnd;
                    return self.value().map(Some);
                }
            };
            self.rest += 1;
        }
    }

    fn read_more(&mut self) -> Result<(), Failure> {
        self.text.discard(std::mem::take(&mut self.rest));
        self.text.read_more()
    }

    /// Goes to the next character that is not space.
    fn peek(&mut self) -> Result<Option<char>, Failure> {
        loop {
            let is_space = |one: char| one.is_ascii_whitespace() || is_padding(one);
            let rest = self.text.content[self.rest..].trim_start_matches(is_space);
            self.rest = self.text.content.len() - rest.len();
            if !rest.is_empty() || self.text.has_ended {
                return Ok(rest.chars().next());
            }
            self.read_more()?;
        }
    }

    fn value(&mut self) -> Result<String, Failure> {
        loop {
            let rest = &self.text.content[self.rest..];
            let parsed = <&RawValue as serde::Deserialize>::deserialize(
                &mut serde_json::Deserializer::from_str(rest),
            );
            let error = match parsed {
                Ok(value) => {
                    (self.start, self.rest) = (self.rest, self.rest + value.get().len());
                    return Ok(value.get().to_owned());
                }
                Err(error) => error,
            };
            // A number that is cut short does not always look so to the parser.
            let is_at_end = error.is_eof() || rest.ends_with(['-', '+', '.', 'e', 'E']);
            if self.text.has_ended || !is_at_end {
                return Err(self.not_json(&error));
            }
            if rest.len() > MAX_BYTES {
                return Err(self
                    .text
                    .refuse(self.rest, "it is over 16 MiB, or it is never closed"));
            }
            self.read_more()?;
        }
    }

    fn not_json(&self, error: &serde_json::Error) -> Failure {
        let rest = &self.text.content[self.rest..];
        let first_line = rest.lines().next().unwrap_or_default();
        // In JSON Lines, the parser notices a line that was cut short only on a later one.
        let is_one_line = first_line.trim_end().len() > 1
            && first_line.starts_with('{')
            && !rest[first_line.len()..].starts_with("\n ");
        let lines_before =
            if is_one_line || error.is_eof() { 0 } else { error.line().saturating_sub(1) };
        let offset: usize = rest.split_inclusive('\n').take(lines_before).map(str::len).sum();
        let problem = error.to_string();
        let problem = problem.split(" at line ").next().unwrap_or_default();
        self.text.refuse(self.rest + offset, &format!("it is not JSON ({problem})"))
    }
}

pub(crate) fn event(json: &str) -> Result<Message, ferrybox::Error> {
    let mut message = cloudevents::from_json(json.as_bytes())?;
    // The file's indentation is no part of the event.
    let text = str::from_utf8(message.payload())
        .ok()
        .filter(|_| is_json(message.content_type()) && !json.contains("\"data_base64\""));
    if let Some(compact) = text.and_then(|text| reformat_json(text, false)) {
        message = message.with_payload(compact);
    }
    // An export has it, and the wire does not.
    if json.contains(attribute::DESTINATION)
        && let Ok(Destination { ferrydestination: Some(destination) }) = serde_json::from_str(json)
    {
        message = message.with_destination(destination);
    }
    limits::check_message(&message, limits::MAX_MESSAGE_BYTES)?;
    Ok(message)
}

#[derive(serde::Deserialize)]
struct Destination {
    ferrydestination: Option<String>,
}
