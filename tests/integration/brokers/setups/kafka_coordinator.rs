//! A group's coordinator moves just as a member gets its partitions. A real one cannot be moved at that
//! moment, so librdkafka's mock cluster stands in.

use futures_util::future::join_all;
use rdkafka::mocking::MockCluster;
use rdkafka::types::RDKafkaApiKey;
use rdkafka::types::RDKafkaRespErr::{
    RD_KAFKA_RESP_ERR_NO_ERROR as ANSWERED, RD_KAFKA_RESP_ERR_NOT_COORDINATOR as REFUSED,
};

use super::*;

async fn an_event_arrives_though_one_query_is_refused(answered_first: usize) {
    let (cluster, seen) = (MockCluster::new(1).unwrap(), Seen::default());
    cluster.create_topic("ferrybox.events", 1, 1).unwrap();
    let answers = [vec![ANSWERED; answered_first], vec![REFUSED]].concat();
    cluster.request_errors(RDKafkaApiKey::OffsetFetch, &answers);
    let url = crate::brokers::impatient(&format!("kafka://{}", cluster.bootstrap_servers()));
    let service = serve(&url, seen.subscription("x")).await;
    eventually("it is sent", async || service.bus().publish(step("k", 0)).await.is_ok()).await;
    seen.reach(1).await;
    service.shutdown().await.unwrap();
}

/// The lag is asked for in the same way, so the query that starts the partitions is one of the first few.
#[tokio::test(flavor = "multi_thread")]
async fn partitions_start_though_their_offsets_could_not_be_read_at_first() {
    join_all((0..6).map(an_event_arrives_though_one_query_is_refused)).await;
}
