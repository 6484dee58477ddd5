//! A service's events, commands and subscriptions as an AsyncAPI document.

use std::collections::BTreeMap;

use ferrybox_core::internal::EventType;
use ferrybox_core::{Command, Error, Event, IntoMessage, Subscription};
use serde_json::{Map, Value, json};

/// Describes what a service sends and receives, as AsyncAPI 3.
///
/// Each event has a channel of its own, whose address is the event's name.
#[derive(Clone, Debug)]
#[must_use]
pub struct Catalog {
    info: Value,
    channels: BTreeMap<String, Value>,
    messages: BTreeMap<String, Value>,
    operations: BTreeMap<String, Value>,
    schemas: Map<String, Value>,
}

/// A name that AsyncAPI accepts as a key, and that no other name shares.
fn key(name: &str) -> String {
    let safe = |c: char| {
        if c.is_ascii_alphanumeric() || "._-".contains(c) {
            c.to_string()
        } else {
            format!("-{:x}-", u32::from(c))
        }
    };
    name.chars().map(safe).collect()
}

fn channel(name: &str) -> Value {
    json!({ "$ref": format!("#/channels/{}", key(name)) })
}

impl Catalog {
    /// An empty catalog for one version of a service.
    pub fn new(title: &str, version: &str) -> Self {
        let (channels, messages, operations, schemas) = Default::default();
        Self {
            info: json!({ "title": title, "version": version }),
            channels,
            messages,
            operations,
            schemas,
        }
    }

    /// Adds an event that the service publishes, or a command that it sends with no reply.
    pub fn publishes<E: Event>(self) -> Self {
        self.operation(format!("send.{}", E::NAME), "send", EventType::of::<E>(), None)
    }

    /// Adds a command that the service sends, with its reply.
    pub fn requests<C: Command>(self) -> Self {
        self.operation(
            format!("send.{}", C::NAME),
            "send",
            EventType::of::<C>(),
            Some(EventType::of::<C::Reply>()),
        )
    }

    /// Adds what these subscriptions receive. A service's builder has them as `subscriptions()`.
    pub fn subscribes<'s>(
        mut self,
        subscriptions: impl IntoIterator<Item = &'s Subscription>,
    ) -> Self {
        for subscription in subscriptions {
            let (events, patterns) = subscription.takes();
            for (event, reply) in events {
                self = self.operation(
                    format!("{}.{}", subscription.name(), event.name),
                    "receive",
                    event,
                    reply,
                );
            }
            for pattern in patterns {
                let about =
                    "Every event whose name matches. `*` is one word, and `**` one or more.";
                self.channels
                    .entry(key(pattern))
                    .or_insert(json!({ "address": pattern, "description": about }));
                let receive = json!({ "action": "receive", "channel": channel(pattern) });
                self.operations.insert(key(&format!("{}.{pattern}", subscription.name())), receive);
            }
        }
        self
    }

    /// Gives an event its JSON Schema.
    #[cfg(feature = "schemars")]
    pub fn schema<E: Event + schemars::JsonSchema>(mut self) -> Self {
        // Two events may each have a type of the same name, so each has its own definitions.
        let name = key(E::NAME);
        let mut settings = schemars::generate::SchemaSettings::draft07();
        settings.meta_schema = None;
        let mut schema = settings.into_generator().into_root_schema_for::<E>().to_value();
        rebase_references(&mut schema, &format!("#/components/schemas/{name}"));
        self.message(EventType::of::<E>())["payload"] =
            json!({ "$ref": format!("#/components/schemas/{name}") });
        self.schemas.insert(name, schema);
        self
    }

    /// Adds an example of an event that is encoded as JSON. Its sensitive fields are masked.
    pub fn example<E: Event>(mut self, event: E) -> Result<Self, Error> {
        let masked = event.into_message()?.masked();
        let payload: Value = serde_json::from_slice(masked.payload()).map_err(|cause| {
            Error::new(
                ferrybox_core::ErrorKind::Invalid,
                format!("use an example of {}", E::NAME),
                cause,
            )
        })?;
        let message = self.message(EventType::of::<E>());
        let mut examples = message["examples"].as_array().cloned().unwrap_or_default();
        examples.push(json!({ "payload": payload }));
        message["examples"] = examples.into();
        Ok(self)
    }

    /// The document, as indented JSON.
    pub fn to_asyncapi(&self) -> String {
        let document = json!({
            "asyncapi": "3.0.0",
            "info": self.info,
            "defaultContentType": "application/json",
            "channels": self.channels,
            "operations": self.operations,
            "components": { "messages": self.messages, "schemas": self.schemas },
        });
        format!("{document:#}")
    }

    fn message(&mut self, event: EventType) -> &mut Value {
        let name = key(event.name);
        let messages = json!({ &name: { "$ref": format!("#/components/messages/{name}") } });
        self.channels.insert(name.clone(), json!({ "address": event.name, "messages": messages }));
        self.messages.entry(name).or_insert_with(|| {
            json!({
                "name": event.name,
                "contentType": event.content_type,
                "x-version": event.version,
                "tags": [{ "name": if event.is_command { "command" } else { "event" } }],
            })
        })
    }

    fn operation(
        mut self,
        name: String,
        action: &str,
        event: EventType,
        reply: Option<EventType>,
    ) -> Self {
        let mut operation = json!({ "action": action, "channel": channel(event.name) });
        self.message(event);
        if let Some(reply) = reply {
            self.message(reply);
            operation["reply"] = json!({ "channel": channel(reply.name) });
        }
        self.operations.insert(key(&name), operation);
        self
    }
}

#[cfg(feature = "schemars")]
fn rebase_references(schema: &mut Value, base: &str) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(|item| rebase_references(item, base)),
        Value::Object(members) => {
            if let Some(Value::String(reference)) = members.get_mut("$ref") {
                *reference = reference.replacen('#', base, 1);
            }
            members.values_mut().for_each(|member| rebase_references(member, base));
        }
        _ => {}
    }
}
