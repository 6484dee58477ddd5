//! `publish_message`, which says from SQL all that Rust can.

use diesel_async::SimpleAsyncConnection;

use crate::mysql::store::changes::sent;
use crate::mysql::store::*;
use crate::plain_sql::{ID, TRACE, has_everything};

#[tokio::test(flavor = "multi_thread")]
async fn it_says_all_that_rust_can() {
    let world = World::new().await;
    let call = format!(
        r#"call @publish_message('test.größe', '{{"a":1}}', json_object('key', 'k', 'tenant', 'acme', 'id', '{ID}',
           'correlation_id', 'c', 'causation_id', 'why', 'source', 'billing', 'version', 2,
           'headers', json_object('note', 'é"\\'), 'traceparent', '{TRACE}', 'tracestate', 'a=b',
           'destination', 'elsewhere', 'due_at', utc_timestamp() + interval 1 hour,
           'expires_at', '2999-01-31T09:00:00+00:00', 'command', true))"#
    );
    world.run(&format!("set time_zone = '+09:00'; {call}; {call}")).await;
    assert_eq!(sent(&world).await, []);
    world.advance(crate::ms(3_700_000));
    has_everything(&sent(&world).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_needs_no_options_and_refuses_mistakes() {
    let world = World::new().await;
    world.run("call @publish_message('b', '1', null)").await;
    let far = format!(r#"'{{"id":"{ID}","due_at":"2999-01-01 00:00:00"}}'"#);
    world.run(&format!("call @publish_message('a', '1', {far})")).await;
    for (arguments, named) in [
        ("'a b', '1', null", "its type"),
        ("'a', '{', null", "not JSON"),
        ("'a', '1', '{'", "a JSON object"),
        (r#"'a', '1', '{"kye":"k"}'"#, "kye"),
        (r#"'a', '1', '{"key":{}}'"#, "a string or a number"),
        (r#"'a', '1', '{"command":"yes"}'"#, "true or false"),
        (r#"'a', '1', '{"due_at":"9999-12-31 23:59:59"}'"#, "to 8999"),
        (r#"'a', '1', '{"expires_at":"0000-00-00 00:00:00"}'"#, "from 1970"),
        (r#"'a', '1', '{"id":"7"}'"#, "not a UUID"),
        (r#"'a', '1', '{"version":0}'"#, "its version"),
        (r#"'a', '1', '{"headers":{"Note":"x"}}'"#, "lower-case"),
        (r#"'a', '1', '{"headers":{"ferrydue":"x"}}'"#, "reserved"),
        (r#"'a', '1', '{"headers":{"n":1}}'"#, "not a string"),
        (r#"'a', '1', '{"traceparent":"x"}'"#, "traceparent"),
        (r#"'a', '1', '{"due_at":"2030-01-01T00:00:00+01:00"}'"#, "in UTC"),
        ("'a', json_quote(repeat('x', 1000000)), null", "the limit is 950000"),
        (&format!("'b', '1', {far}"), "has its id"),
    ] {
        let call = world.sql(&format!("call @publish_message({arguments})"));
        let error = world.connect().await.batch_execute(&call).await.unwrap_err();
        assert!(error.to_string().contains(named), "{arguments}: {error}");
    }
    let [plain] = &sent(&world).await[..] else { panic!("not one") };
    assert_eq!((plain.event_type(), plain.version(), plain.headers().count()), ("b", 1, 0));
}
