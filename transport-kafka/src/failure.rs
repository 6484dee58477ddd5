use ferrybox_core::{Error, ErrorKind};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

pub(crate) fn failed(attempted: impl Into<String>, cause: KafkaError) -> Error {
    let kind = match cause.rdkafka_error_code() {
        Some(
            Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::SaslAuthenticationFailed,
        ) => ErrorKind::Denied,
        Some(
            Code::InvalidTopic
            | Code::PolicyViolation
            | Code::InvalidSessionTimeout
            | Code::InvalidConfig,
        ) => ErrorKind::Setup,
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, attempted, cause)
}
