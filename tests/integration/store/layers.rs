//! A layer cannot make the writes of a failed handler commit.

use ferrybox::{HandlerService, Idempotent, InMemory, Invocation, State, Subscription};
use tower::ServiceExt;

use super::*;
use crate::step;

async fn write_and_fail(
    event: Envelope<Step>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, "x", &event).await?;
    Err("it went wrong".into())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_layer_that_hides_a_failure_or_calls_again_commits_nothing() {
    let hiding = tower::layer::layer_fn(|handler: HandlerService| {
        handler.map_result(|_| Ok::<_, ferrybox::BoxError>(()))
    });
    let repeating = tower::layer::layer_fn(|handler: HandlerService| {
        tower::service_fn(move |call: Invocation| {
            let handler = handler.clone();
            async move {
                let _ = handler.clone().oneshot(call.clone()).await;
                handler.oneshot(call).await
            }
        })
    });
    let failing = |name| {
        Subscription::new(name).on(Idempotent::new(write_and_fail)).retry(RetryPolicy::none())
    };
    let world = World::new().await;
    let service = world.service(InMemory::new()).subscription(failing("hiding").layer(hiding));
    let _service = start(service.subscription(failing("repeating").layer(repeating))).await;
    world.publish([step("k", 0)]).await;

    for dead in world.dead_reach(2).await {
        let reason = match dead.subscription.as_deref() {
            Some("hiding") => "a layer reported success",
            _ => "a layer called the handler again",
        };
        assert!(dead.error.as_ref().unwrap().contains(reason), "{dead:?}");
    }
    assert_eq!(world.rows("effects").await, 0);
}
