//! Reads text files as editors save them, and the CloudEvents in them.

use std::io::Read;
use std::path::Path;

use ferrybox::internal::{is_json, reformat_json};
use ferrybox::{Message, cloudevents, limits};
use serde_json::value::RawValue;

use crate::Failure;

const MAX_FILE_BYTES: u64 = 256 << 20;

/// A file's text, with every line ending made `\n`.
pub(crate) struct Text {
    name: String,
    pub(crate) content: String,
}

impl Text {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
        let mut bytes = Vec::new();
        let source: std::io::Result<Box<dyn Read>> = match is_stdin {
            true => Ok(Box::new(std::io::stdin())),
            false => std::fs::File::open(path).map(|file| Box::new(file) as _),
        };
        let read =
            source.and_then(|source| source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|cause| Failure::Input(format!("could not read {name}: {cause}")))? as u64
            > MAX_FILE_BYTES
        {
            return Err(Failure::Input(format!("{name} is larger than 256 MiB; split it")));
        }
        let (content, fault) = decode(bytes);
        let content = content.replace("\r\n", "\n").replace('\r', "\n");
        // Files that were joined keep a byte-order mark at the start of each part.
        let content = content.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
        let text = Self { name, content: content.trim_end_matches(['\0', '\u{1a}']).to_owned() };
        match fault {
            Some(encoding) => Err(text.refuse(
                text.content.len(),
                &format!("it is not valid {encoding}; save the file as UTF-8"),
            )),
            None => Ok(text),
        }
    }

    pub(crate) fn refuse(&self, offset: usize, reason: &str) -> Failure {
        let line = self.content.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        Failure::Input(format!("{}, line {line}: {reason}", self.name))
    }

    /// Every event in one JSON object, an array of them, or any sequence of those.
    pub(crate) fn events(&self) -> Result<Vec<Message>, Failure> {
        let mut values = serde_json::Deserializer::from_str(&self.content).into_iter::<&RawValue>();
        let mut events = Vec::new();
        loop {
            let start =
                self.content.len() - self.content[values.byte_offset()..].trim_start().len();
            let Some(value) = values.next() else { return Ok(events) };
            let value = value.map_err(|error| self.not_json(start, &error))?;
            for item in
                serde_json::from_str::<Vec<&RawValue>>(value.get()).unwrap_or_else(|_| vec![value])
            {
                let offset = item.get().as_ptr().addr() - self.content.as_ptr().addr();
                events.push(event(item).map_err(|error| self.refuse(offset, error.reason()))?);
            }
        }
    }

    fn not_json(&self, start: usize, error: &serde_json::Error) -> Failure {
        let rest = &self.content[start..];
        let first_line = rest.lines().next().unwrap_or_default();
        // In JSON Lines, the parser notices a line that was cut short only on a later one.
        let is_one_line = first_line.trim_end().len() > 1
            && first_line.starts_with('{')
            && !rest[first_line.len()..].starts_with("\n ");
        let line_start = self
            .content
            .split_inclusive('\n')
            .take(error.line().saturating_sub(1))
            .map(str::len)
            .sum();
        let problem = error.to_string();
        let problem = problem.split(" at line ").next().unwrap_or_default();
        self.refuse(
            if is_one_line || error.is_eof() { start } else { line_start },
            &format!("it is not JSON ({problem})"),
        )
    }
}

fn event(json: &RawValue) -> Result<Message, ferrybox::Error> {
    let mut message = cloudevents::from_json(json.get().as_bytes())?;
    // The file's indentation is no part of the event.
    let text = str::from_utf8(message.payload())
        .ok()
        .filter(|_| is_json(message.content_type()) && !json.get().contains("\"data_base64\""));
    if let Some(compact) = text.and_then(|text| reformat_json(text, false)) {
        message = message.with_payload(compact);
    }
    limits::check_message(&message, limits::MAX_MESSAGE_BYTES)?;
    Ok(message)
}

/// The text up to the first fault, and the encoding's name if there is one.
fn decode(bytes: Vec<u8>) -> (String, Option<&'static str>) {
    // With no byte-order mark, the first character is ASCII, so its zero bytes tell.
    let (width, big_endian) = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        _ => {
            return match String::from_utf8(bytes) {
                Ok(text) => (text, None),
                Err(error) => (
                    String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()])
                        .into_owned(),
                    Some("UTF-8"),
                ),
            };
        }
    };
    let add = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes
        .chunks_exact(width)
        .map(|unit| if big_endian { unit.iter().fold(0, add) } else { unit.iter().rfold(0, add) });
    let mut is_whole = bytes.len().is_multiple_of(width);
    let mut checked = |character: Option<char>| {
        is_whole &= character.is_some();
        character
    };
    let text = match width {
        2 => char::decode_utf16(units.map(|unit| unit as u16))
            .map_while(|decoded| checked(decoded.ok()))
            .collect(),
        _ => units.map_while(|unit| checked(char::from_u32(unit))).collect(),
    };
    (text, (!is_whole).then_some(if width == 2 { "UTF-16" } else { "UTF-32" }))
}
