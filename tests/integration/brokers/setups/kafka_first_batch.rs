//! A broker takes any sequence number from a producer that it does not know yet. So it may refuse the
//! first batch, as it does just before it leads a partition, and take the second. A real one cannot be
//! made to at will, so librdkafka's mock cluster stands in.

use ferrybox_tests::with_option;
use rdkafka::mocking::MockCluster;
use rdkafka::types::RDKafkaApiKey;
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION as REFUSED;

use super::kafka::Cluster;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_batch_is_not_confirmed_by_the_success_of_the_next() {
    let mock = MockCluster::new(1).unwrap();
    mock.create_topic("ferrybox.events", 1, 1).unwrap();
    mock.broker_round_trip_time(1, crate::ms(100)).unwrap();
    mock.request_errors(RDKafkaApiKey::Produce, &[REFUSED]);
    let cluster = Cluster::at(format!("kafka://{}", mock.bootstrap_servers()));
    let url = with_option(&cluster.url, "batch.num.messages=1&message.timeout.ms=120000");
    let broker = transport(&url);
    eventually("it has connected", async || broker.check().await.is_ok()).await;

    let outcomes = Bus::new("test", broker).publish_all((0..3).map(|key| step(key, 0))).await;
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    eventually("all three are written", async || cluster.length("ferrybox.events") == Some(3))
        .await;
}
