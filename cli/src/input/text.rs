//! A file's text, a part at a time, whatever its encoding and line endings.

use std::io::Read;
use std::path::Path;

use crate::Failure;

/// The most that is held at once.
pub(super) const MAX_BYTES: usize = 16 << 20;
const CHUNK: usize = 64 << 10;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Text with every line ending made `\n`.
pub(crate) struct Text {
    name: String,
    source: Box<dyn Read>,
    /// The bytes in a code unit, and whether the greatest comes first.
    encoding: Option<(usize, bool)>,
    undecoded: Vec<u8>,
    previous: char,
    /// The lines that ended before `content`.
    lines_before: usize,
    pub(super) has_ended: bool,
    pub(crate) content: String,
}

impl Text {
    /// A file, or with `-` the standard input, with nothing read yet.
    pub(super) fn open(path: &Path) -> Result<Self, Failure> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
        let source: Box<dyn Read> = match is_stdin {
            true => Box::new(std::io::stdin()),
            false => {
                Box::new(std::fs::File::open(path).map_err(|cause| unreadable(&name, &cause))?)
            }
        };
        let (encoding, undecoded, lines_before, has_ended, content) = Default::default();
        Ok(Self {
            name,
            source,
            encoding,
            undecoded,
            previous: '\n',
            lines_before,
            has_ended,
            content,
        })
    }

    /// The whole of a small file.
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let mut text = Self::open(path)?;
        while !text.has_ended {
            if text.content.len() > MAX_BYTES {
                return Err(Failure::Input(format!("{} is larger than 16 MiB", text.name)));
            }
            text.read_more()?;
        }
        Ok(text)
    }

    /// Forgets the start of its content.
    pub(super) fn discard(&mut self, bytes: usize) {
        self.lines_before += self.content.drain(..bytes).filter(|one| *one == '\n').count();
    }

    /// Reads as much again as it holds, so that a long value is not parsed again and again.
    pub(super) fn read_more(&mut self) -> Result<(), Failure> {
        let wanted = self.content.len().max(CHUNK);
        let read = self.source.by_ref().take(wanted as u64).read_to_end(&mut self.undecoded);
        self.has_ended = read.map_err(|cause| unreadable(&self.name, &cause))? < wanted;
        let (width, is_big_endian) =
            *self.encoding.get_or_insert_with(|| encoding(&self.undecoded));
        let decoded = decode(&self.undecoded, width, is_big_endian);
        let used = match width {
            1 => decoded.len(),
            2 => 2 * decoded.encode_utf16().count(),
            _ => 4 * decoded.chars().count(),
        };
        self.undecoded.drain(..used);
        decoded.chars().for_each(|character| self.push(character));
        // Up to three bytes may be the start of a character whose rest is still to come.
        if self.undecoded.len() > if self.has_ended { 0 } else { 3 } {
            let reason = format!("it is not valid UTF-{}; save the file as UTF-8", 8 * width);
            return Err(self.refuse(self.content.len(), &reason));
        }
        if self.has_ended {
            self.content.truncate(self.content.trim_end_matches(is_padding).len());
        }
        Ok(())
    }

    fn push(&mut self, character: char) {
        match (std::mem::replace(&mut self.previous, character), character) {
            // Files that were joined keep a byte-order mark at the start of each part.
            ('\n' | '\r', BYTE_ORDER_MARK) => self.previous = '\n',
            ('\r', '\n') => {}
            (_, '\r') => self.content.push('\n'),
            _ => self.content.push(character),
        }
    }

    /// Says which line the byte at `offset` of its content is on.
    pub(crate) fn place(&self, offset: usize) -> String {
        let ended = self.content.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        format!("{}, line {}", self.name, self.lines_before + ended + 1)
    }

    pub(crate) fn refuse(&self, offset: usize, reason: &str) -> Failure {
        Failure::Input(format!("{}: {reason}", self.place(offset)))
    }
}

/// Some programs end a file with these.
pub(super) fn is_padding(character: char) -> bool {
    matches!(character, '\0' | '\u{1a}')
}

fn unreadable(name: &str, cause: &std::io::Error) -> Failure {
    Failure::Input(format!("could not read {name}: {cause}"))
}

/// With no byte-order mark, the first character is ASCII, so its zero bytes tell.
fn encoding(start: &[u8]) -> (usize, bool) {
    match start {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        _ => (1, false),
    }
}

/// The text up to the first fault.
fn decode(bytes: &[u8], width: usize, is_big_endian: bool) -> String {
    let add = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let unit = |unit: &[u8]| match is_big_endian {
        true => unit.iter().fold(0, add),
        false => unit.iter().rfold(0, add),
    };
    let units = bytes.chunks_exact(width).map(unit);
    match width {
        1 => bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).to_owned(),
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map_while(Result::ok).collect(),
        _ => units.map_while(char::from_u32).collect(),
    }
}
