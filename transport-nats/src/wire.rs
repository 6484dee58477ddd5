//! Reads what the server sends.

use async_nats::HeaderMap;
use ferrybox_core::bytes::Bytes;
use ferrybox_core::cloudevents::{Binding, WireMessage};

pub(crate) fn read(headers: Option<&HeaderMap>, payload: Bytes) -> WireMessage {
    let mut wire = WireMessage::new(Binding::Nats, payload);
    for (name, values) in headers.into_iter().flat_map(HeaderMap::iter) {
        values
            .iter()
            .for_each(|value| wire.push_header(AsRef::<str>::as_ref(name), value.as_str()));
    }
    wire
}
