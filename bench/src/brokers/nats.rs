use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::context::{Context, ContextBuilder};
use async_nats::{HeaderMap, HeaderName};
use async_trait::async_trait;
use ferrybox::{BoxError, Nats, Transport};
use futures_util::StreamExt;
use tokio::sync::mpsc::Sender;
use uuid::Uuid;

use super::{Arrival, Destination, Row, header_names, with_prefix};

const SHARDS: i64 = 16;

pub(super) struct Stream {
    server: String,
    prefix: String,
    name: String,
    jetstream: Context,
}

impl Stream {
    pub(super) async fn create(server: String, prefix: String) -> Result<Self, BoxError> {
        Nats::new(&with_prefix(&server, &prefix))?.check().await?;
        let client = async_nats::connect(&server).await?;
        let jetstream = ContextBuilder::new().max_ack_inflight(100_000).build(client);
        Ok(Self { server, name: prefix.to_uppercase(), prefix, jetstream })
    }
}

#[async_trait]
impl Destination for Stream {
    fn url(&self) -> String {
        with_prefix(&self.server, &self.prefix)
    }

    fn address(&self) -> (&str, &str) {
        (&self.server, &self.name)
    }

    async fn send(&self, _: usize, rows: Vec<Row>) -> Result<(), BoxError> {
        let mut acks = Vec::with_capacity(rows.len());
        for row in rows {
            let mut headers = HeaderMap::new();
            row.with_headers(|values| {
                for (name, value) in header_names!("ce-").into_iter().zip(values) {
                    headers.insert(HeaderName::from_static(name), value);
                }
            });
            let subject = format!("{}.events.{}.{}", self.prefix, row.seq % SHARDS, row.event_type);
            acks.push(
                self.jetstream.publish_with_headers(subject, headers, row.payload.into()).await?,
            );
        }
        for ack in acks {
            ack.await?;
        }
        Ok(())
    }

    async fn feed(&self, sink: Sender<Arrival>) -> Result<(), BoxError> {
        let durable_name = Some("bare".to_owned());
        let config = pull::Config { durable_name, max_ack_pending: 2048, ..Default::default() };
        let consumer = self.jetstream.create_consumer_on_stream(config, &self.name).await?;
        let mut messages = consumer.stream().max_messages_per_batch(1024).messages().await?;
        while let Some(message) = messages.next().await.transpose()? {
            let id = message.headers.as_ref().and_then(|all| all.get("ce-id")).ok_or("no id")?;
            sink.send((id.as_str().parse()?, message.payload.to_vec())).await?;
            message.ack().await?;
        }
        Ok(())
    }

    async fn empty(&self, each: &mut (dyn FnMut(Uuid) + Send)) -> Result<(), BoxError> {
        let stream = self.jetstream.get_stream(&self.name).await?;
        let deliver_subject = self.jetstream.client().new_inbox();
        let ordered = OrderedConfig { deliver_subject, headers_only: true, ..Default::default() };
        let messages = stream.create_consumer(ordered).await?.messages().await?;
        let mut messages = messages.take(stream.cached_info().state.messages as usize);
        while let Some(message) = messages.next().await {
            let headers = message?.message.headers.unwrap_or_default();
            each(headers.get("ce-id").ok_or("no id")?.as_str().parse()?);
        }
        self.jetstream.delete_stream(&self.name).await?;
        Ok(())
    }
}
