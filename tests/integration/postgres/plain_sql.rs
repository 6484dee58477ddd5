//! `publish_message`, which says from SQL all that Rust can.

use diesel_async::SimpleAsyncConnection;

use crate::plain_sql::{ID, TRACE, has_everything};
use crate::postgres::store::changes::sent;
use crate::postgres::store::*;

#[tokio::test(flavor = "multi_thread")]
async fn it_says_all_that_rust_can() {
    let world = World::new().await;
    let call = format!(
        r#"select @publish_message('test.größe', '{{"a":1}}', key => 'k', tenant => 'acme', id => '{ID}',
           correlation_id => 'c', causation_id => 'why', source => 'billing', version => 2,
           headers => '{{"note":"é\"\\"}}', traceparent => '{TRACE}', tracestate => 'a=b',
           destination => 'elsewhere', due_at => now() + interval '1 hour',
           expires_at => '2999-01-31 10:00:00+01', command => true)"#
    );
    world.run(&format!("set timezone = 'Asia/Tokyo'; {call}; {call}")).await;
    assert_eq!(sent(&world).await, []);
    world.advance(crate::ms(3_700_000));
    has_everything(&sent(&world).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_keeps_a_keys_order_with_rust_and_refuses_mistakes() {
    let world = World::new().await;
    world.publish([crate::step("k", 0)]).await;
    world.run("select @publish_message('b', jsonb_build_object('n', 1), 'k')").await;
    assert_eq!(world.number("select count(distinct lane) from @outbox").await, 1);
    world
        .run(&format!("select @publish_message('a', '1', id => '{ID}', due_at => '2999-01-01')"))
        .await;
    for (arguments, named) in [
        ("'a b', '1'", "its type"),
        ("'a\u{a0}b', '1'", "its type"),
        ("'a', null", "its data"),
        ("'a', '1', causation_id => ''", "causation id"),
        ("'a', '1', version => 0", "its version"),
        ("'a', '1', headers => '[]'", "a JSON object"),
        (r#"'a', '1', headers => '{"Note":"x"}'"#, "lower-case"),
        (r#"'a', '1', headers => '{"ferrydue":"x"}'"#, "reserved"),
        (r#"'a', '1', headers => '{"n":1}'"#, "not a string"),
        (r#"'a', '1', headers => '{"n":"a\n"}'"#, "control character"),
        ("'a', '1', headers => jsonb_build_object('n', repeat('x', 20000))", "16384"),
        ("'a', '1', traceparent => 'x'", "traceparent"),
        ("'a', '1', due_at => 'infinity'", "due time"),
        ("'a', to_json(repeat('x', 1000000))", "the limit is 950000"),
        (&format!("'b', '1', id => '{ID}', due_at => '2999-01-01'"), "has its id"),
    ] {
        let call = world.sql(&format!("select @publish_message({arguments})"));
        let error = world.connect().await.batch_execute(&call).await.unwrap_err();
        assert!(error.to_string().contains(named), "{arguments}: {error}");
    }
    let [_, plain] = &sent(&world).await[..] else { panic!("not two") };
    assert_eq!((plain.event_type(), plain.version(), plain.headers().count()), ("b", 1, 0));
}
