//! Azure's `Endpoint=sb://…;SharedAccessKeyName=…;SharedAccessKey=…`.

use ferrybox_core::Error;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::failure::bad_url;

/// The URL that says the same. A URL is returned as it is.
pub(crate) fn to_url(text: &str) -> Result<String, Error> {
    let text = text.trim();
    if text.starts_with(['"', '\'']) {
        return Err(bad_url("it is in quotes; remove them"));
    }
    if !text.split("://").next().is_some_and(|start| start.contains('=')) {
        if text.to_ascii_lowercase().contains(";sharedaccess") {
            return Err(bad_url("a connection string starts with Endpoint="));
        }
        return Ok(text.to_owned());
    }
    let escaped = |value: &str| utf8_percent_encode(value, NON_ALPHANUMERIC).to_string();
    let (mut endpoint, mut policy, mut key, mut options) = (None, String::new(), None, Vec::new());
    for pair in text.split(';').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair
            .split_once('=')
            .ok_or_else(|| bad_url("each part of a connection string must be name=value"))?;
        let (name, value) = (name.trim(), value.trim());
        match name.to_ascii_lowercase().as_str() {
            "endpoint" if value.contains(',') => {
                return Err(bad_url("a connection string's parts are joined by semicolons"));
            }
            "declare" => options.push(format!("declare={}", escaped(&value.to_ascii_lowercase()))),
            "endpoint" => endpoint = Some(value),
            "sharedaccesskeyname" => policy = escaped(value),
            "sharedaccesskey" => key = Some(format!(":{}", escaped(value))),
            "sharedaccesssignature" => options.push(format!("signature={}", escaped(value))),
            "entitypath" => options.push(format!("events={}", escaped(value))),
            "usedevelopmentemulator" => {
                options.push(format!("emulator={}", escaped(&value.to_ascii_lowercase())));
            }
            "transporttype" if ["amqp", "amqptcp"].contains(&&*value.to_ascii_lowercase()) => {}
            "transporttype" => return Err(bad_url("WebSockets are not supported; open port 5671")),
            "authentication" => {
                return Err(bad_url("for a managed identity, use `ServiceBus::token`"));
            }
            _ => options.push(format!("{}={}", escaped(name), escaped(value))),
        }
    }
    let endpoint = endpoint.ok_or_else(|| bad_url("the connection string has no Endpoint"))?;
    let address = endpoint.strip_prefix("sb://");
    let address = address.ok_or_else(|| bad_url("its Endpoint must start with sb://"))?;
    Ok(format!("sb://{policy}{}@{address}?{}", key.unwrap_or_default(), options.join("&")))
}
