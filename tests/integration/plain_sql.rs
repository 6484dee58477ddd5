//! What the tests of `publish_message` give it on each database.

use ferrybox::Message;

pub const ID: &str = "0193f5a0-7c00-7000-8000-000000000007";
pub const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

#[track_caller]
pub fn has_everything(sent: &[Message]) {
    let [message] = sent else { panic!("not one: {sent:?}") };
    assert_eq!((message.id().to_string().as_str(), message.version()), (ID, 2));
    assert_eq!((message.event_type(), message.source()), ("test.größe", "billing"));
    assert_eq!(message.payload(), r#"{"a":1}"#);
    assert_eq!((message.key(), message.causation_id()), (Some("k"), Some("why")));
    assert_eq!(message.tenant().unwrap().to_string(), "acme");
    assert_eq!(message.correlation_id().to_string(), "c");
    assert_eq!(message.headers().collect::<Vec<_>>(), [("note", "é\"\\")]);
    assert!(message.attribute("traceparent").unwrap().starts_with(&TRACE[..35]));
    assert_eq!((message.destination(), message.is_command()), (Some("elsewhere"), true));
    assert_eq!(message.expires_at(), Some("2999-01-31T09:00:00Z".parse().unwrap()));
    let delay = message.time().duration_until(message.due_at().unwrap());
    assert!((58..=60).contains(&delay.as_mins()), "{delay:?}");
}
