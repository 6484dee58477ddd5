use async_trait::async_trait;
use ferrybox::BoxError;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use lapin::message::Delivery;
use lapin::options::{
    BasicAckOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions,
};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Connection, ExchangeKind};
use tokio::sync::mpsc::Sender;
use uuid::Uuid;

use super::{Arrival, Destination, Row, header_names, with_prefix};

const TASKS: usize = 4;
const PREFETCH: u16 = 2000;

/// One quorum queue, behind a fanout exchange of the same name.
pub(super) struct Queue {
    server: String,
    prefix: String,
    name: ShortString,
    connection: Connection,
    channels: Vec<Channel>,
}

impl Queue {
    pub(super) async fn create(server: String, prefix: String) -> Result<Self, BoxError> {
        let connection = Connection::connect(&server, Default::default()).await?;
        let mut channels = Vec::new();
        for _ in 0..TASKS {
            let channel = connection.create_channel().await?;
            channel.confirm_select(Default::default()).await?;
            channels.push(channel);
        }
        let (name, channel) = (ShortString::from(format!("{prefix}.events")), &channels[0]);
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare(name.clone(), ExchangeKind::Fanout, durable, Default::default())
            .await?;
        let mut quorum = FieldTable::default();
        quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        channel.queue_declare(name.clone(), QueueDeclareOptions::durable(), quorum).await?;
        channel
            .queue_bind(
                name.clone(),
                name.clone(),
                "".into(),
                Default::default(),
                Default::default(),
            )
            .await?;
        Ok(Self { server, prefix, name, connection, channels })
    }

    async fn consume(&self, channel: &Channel) -> lapin::Result<lapin::Consumer> {
        channel.basic_qos(PREFETCH, Default::default()).await?;
        channel
            .basic_consume(self.name.clone(), "".into(), Default::default(), Default::default())
            .await
    }
}

/// It acknowledges many at a time.
async fn take(delivery: Delivery) -> Result<Arrival, BoxError> {
    if delivery.delivery_tag.is_multiple_of(u64::from(PREFETCH / 2)) {
        delivery.acker.ack(BasicAckOptions { multiple: true }).await?;
    }
    let id = delivery.properties.headers().as_ref().and_then(|all| all.inner().get("ce-id"));
    let id = id.and_then(AMQPValue::as_long_string).ok_or("no id")?;
    Ok((Uuid::try_parse_ascii(id.as_bytes())?, delivery.data))
}

#[async_trait]
impl Destination for Queue {
    fn url(&self) -> String {
        with_prefix(&self.server, &self.prefix)
    }

    fn address(&self) -> (&str, &str) {
        (&self.server, self.name.as_str())
    }

    async fn send(&self, task: usize, rows: Vec<Row>) -> Result<(), BoxError> {
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let publish = async |row: &Row| {
            let mut headers = FieldTable::default();
            row.with_headers(|values| {
                for (name, value) in header_names!("ce-").into_iter().zip(values) {
                    headers.insert(name.into(), AMQPValue::LongString(value.into()));
                }
            });
            let properties = BasicProperties::default().with_delivery_mode(2).with_headers(headers);
            let (exchange, key) = (self.name.clone(), row.event_type.as_str().into());
            self.channels[task]
                .basic_publish(exchange, key, mandatory, &row.payload, properties)
                .await?
                .await
        };
        let publishing: Vec<_> = rows.iter().map(publish).collect();
        match try_join_all(publishing).await?.iter().all(|confirmation| confirmation.is_ack()) {
            true => Ok(()),
            false => Err("RabbitMQ did not take a message".into()),
        }
    }

    async fn feed(&self, sink: Sender<Arrival>) -> Result<(), BoxError> {
        let connection = Connection::connect(&self.server, Default::default()).await?;
        let channel = connection.create_channel().await?;
        let mut deliveries = self.consume(&channel).await?;
        while let Some(delivery) = deliveries.next().await {
            sink.send(take(delivery?).await?).await?;
        }
        Ok(())
    }

    async fn empty(&self, each: &mut (dyn FnMut(Uuid) + Send)) -> Result<(), BoxError> {
        let (channel, name) = (self.connection.create_channel().await?, || self.name.clone());
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        let count =
            channel.queue_declare(name(), passive, Default::default()).await?.message_count();
        let mut deliveries = self.consume(&channel).await?.take(count as usize);
        while let Some(delivery) = deliveries.next().await {
            each(take(delivery?).await?.0);
        }
        channel.queue_delete(name(), Default::default()).await?;
        Ok(self.connection.close(200, "OK".into()).await?)
    }
}
