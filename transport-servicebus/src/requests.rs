//! A pair of links to a node that answers requests: `$cbs`, or an entity's `$management`.

use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::messaging::{
    AmqpValue, ApplicationProperties, Body, Message, MessageId, Properties,
};
use fe2o3_amqp::types::primitives::{OrderedMap, SimpleValue, Value};
use fe2o3_amqp::{Receiver, Sender};
use ferrybox_core::{Error, EventId};

use crate::failure::{no_receiver, no_sender, of_status, rejected, unavailable};
use crate::wire::Incoming;

pub(crate) struct Node {
    sender: Sender,
    receiver: Receiver,
    reply_to: String,
    _session: SessionHandle<()>,
}

pub(crate) fn unique_name() -> String {
    format!("ferrybox-{}", EventId::generate())
}

impl Node {
    pub(crate) async fn open(mut session: SessionHandle<()>, address: &str) -> Result<Self, Error> {
        let (attempted, reply_to) = (format!("reach {address}"), unique_name());
        let sender = Sender::builder().name(unique_name()).source(&*reply_to).target(address);
        let sender = sender.attach(&mut session).await;
        let sender = sender.map_err(|cause| no_sender(&attempted, cause))?;
        let receiver = Receiver::builder().name(unique_name()).source(address).target(&*reply_to);
        let receiver = receiver.auto_accept(true).attach(&mut session).await;
        let receiver = receiver.map_err(|cause| no_receiver(&attempted, cause))?;
        Ok(Self { sender, receiver, reply_to, _session: session })
    }

    /// Sends one request, and returns the body of its answer.
    pub(crate) async fn ask(
        &mut self,
        attempted: &str,
        headers: Vec<(&str, SimpleValue)>,
        body: Value,
    ) -> Result<Value, Error> {
        let id = Some(MessageId::String(unique_name()));
        let reply_to = Some(self.reply_to.clone());
        let headers = headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        let request = Message::builder()
            .properties(Properties { message_id: id.clone(), reply_to, ..Properties::default() })
            .application_properties(ApplicationProperties(headers))
            .value(body)
            .build();
        let sent =
            self.sender.send(request).await.map_err(|cause| unavailable(attempted, cause))?;
        if let fe2o3_amqp::types::messaging::Outcome::Rejected(refusal) = sent {
            return Err(unavailable(attempted, rejected("ask", refusal.error)));
        }
        loop {
            let answer =
                self.receiver.recv().await.map_err(|cause| unavailable(attempted, cause))?;
            let answer: Incoming = answer.into_message();
            if answer.properties.as_ref().is_some_and(|known| known.correlation_id == id) {
                return body_of(attempted, answer);
            }
        }
    }
}

/// `$cbs` and `$management` spell the status differently.
fn body_of(attempted: &str, answer: Incoming) -> Result<Value, Error> {
    let headers = answer.application_properties.unwrap_or_default().0;
    let find = |names: [&str; 2]| names.into_iter().find_map(|name| headers.get(name));
    let status = match find(["status-code", "statusCode"]) {
        Some(SimpleValue::Int(status)) => u16::try_from(*status).ok(),
        Some(SimpleValue::Uint(status)) => u16::try_from(*status).ok(),
        _ => None,
    };
    let detail = match find(["status-description", "statusDescription"]) {
        Some(SimpleValue::String(detail)) => detail,
        _ => "",
    };
    match (status.ok_or_else(|| unavailable(attempted, "the answer has no status"))?, answer.body) {
        (200..=299, Body::Value(AmqpValue(value))) => Ok(value),
        (200..=299, _) => Ok(Value::Null),
        (status, _) => Err(of_status(attempted, status, detail)),
    }
}

/// A request's body.
pub(crate) fn map<const N: usize>(pairs: [(&str, Value); N]) -> Value {
    let pairs = pairs.into_iter().map(|(name, value)| (Value::String(name.to_owned()), value));
    Value::Map(pairs.collect::<OrderedMap<_, _>>())
}

/// A member of an answer's body.
pub(crate) fn member<'v>(body: &'v Value, name: &str) -> Option<&'v Value> {
    let Value::Map(members) = body else { return None };
    members
        .get(&Value::String(name.to_owned()))
        .or_else(|| members.get(&Value::Symbol(name.into())))
}
