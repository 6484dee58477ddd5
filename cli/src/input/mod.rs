//! Reads files as editors save them.

mod events;
mod text;

pub(crate) use events::{Events, event};
pub(crate) use text::Text;
