//! Handlers with errors of their own, methods, hooks, and the builder's settings.

use std::sync::Arc;

use ferrybox::testing::TestKit;
use ferrybox::{
    DeadLetter, Envelope, EventBus, FailureReport, HandlerError, Idempotent, InMemory, IntoHandler,
    RetryPolicy, Service, Settings, Subscription, any_error, method,
};
use parking_lot::Mutex;

use crate::{Ask, Step, ms, step};

#[derive(Debug, thiserror::Error)]
enum Own {
    #[error("busy")]
    Busy,
    #[error("hopeless")]
    Hopeless(#[source] ferrybox::BoxError),
}

async fn fail(event: Envelope<Step>, _: &mut ferrybox::AsyncSqliteConnection) -> Result<(), Own> {
    match event.number {
        0 => Ok(()),
        1 => Err(Own::Busy),
        _ => Err(Own::Hopeless(HandlerError::permanent("for good").into_error())),
    }
}

/// Released programs may be generic over their handlers.
fn twice<M>(handler: impl IntoHandler<M>) -> Subscription {
    Subscription::new("x")
        .on(Idempotent::new(handler))
        .retry(RetryPolicy::waits([ms(1000)]).without_jitter())
}

#[tokio::test]
async fn an_error_of_ones_own_is_retried_unless_it_holds_a_verdict_and_hooks_see_each_outcome() {
    let (mut kit, log) = (TestKit::new().await, Arc::new(Mutex::new(Vec::new())));
    let (failures, successes) = (log.clone(), log.clone());
    kit.start(|service| {
        let note = move |FailureReport { attempts, reason, retry_in, .. }: &FailureReport| {
            failures.lock().push(format!("{attempts} {reason} {retry_in:?}"));
        };
        let service = service.subscription(twice(any_error(fail))).on_failure(note);
        service.on_handled(move |batch| {
            successes.lock().push(format!("{} handled", batch.messages.len()))
        })
    })
    .await;
    let id = kit.publish(step("a", 0)).await;
    kit.redeliver(id).await;
    kit.publish(step("b", 1)).await;
    kit.advance(ms(2000)).await;
    kit.publish(step("c", 2)).await;
    kit.shutdown().await;
    assert_eq!(
        *log.lock(),
        ["1 handled", "1 busy Some(1s)", "2 busy None", "1 hopeless: for good None"]
    );
}

#[test]
fn a_verdict_outlasts_wrappers_that_hide_their_error() {
    #[derive(Debug, thiserror::Error)]
    #[error(transparent)]
    struct Hiding(ferrybox::BoxError);

    let permanent = || HandlerError::permanent("for good").into_error();
    let wrapped: [(HandlerError, _); 4] = [
        (anyhow::anyhow!(permanent()).into(), "for good"),
        (anyhow::Error::from_boxed(permanent()).context("billing").into(), "billing: for good"),
        (Hiding(permanent()).into(), "for good"),
        (anyhow::Error::new(Hiding(permanent())).into(), "for good"),
    ];
    for (error, text) in wrapped {
        assert_eq!((error.is_permanent(), &*error.to_string()), (true, text));
    }
    assert!(!HandlerError::from(anyhow::anyhow!("busy")).is_permanent());
}

#[derive(Default)]
struct Tally(Mutex<i64>);

impl Tally {
    async fn add(&self, event: Envelope<Step>, _: ferrybox::Context) -> Result<(), Own> {
        *self.0.lock() += event.number;
        Ok(())
    }

    async fn tell(&self, _: Envelope<Ask>) -> Result<Step, HandlerError> {
        Ok(step("sum", *self.0.lock()))
    }
}

#[tokio::test]
async fn one_struct_handles_an_event_and_answers_a_command() {
    let tally = Arc::new(Tally::default());
    let builder =
        Service::builder("test", InMemory::new()).subscribe("add", method(&tally, Tally::add));
    let service = builder.subscribe("tell", method(&tally, Tally::tell)).start().unwrap();
    service.ready().await.unwrap();
    service.bus().publish(step("k", 5)).await.unwrap();
    assert_eq!(service.bus().request(Ask(0)).await.unwrap().number, 5);
    service.shutdown().await.unwrap();
}

#[tokio::test]
async fn shutdown_waits_for_an_async_hook_that_holds_up_no_handler() {
    let (gate, seen) = (Arc::new(tokio::sync::Semaphore::new(0)), Arc::new(Mutex::new(Vec::new())));
    let (closed, noted) = (gate.clone(), seen.clone());
    let hook = async move |letter: DeadLetter| {
        drop(closed.acquire().await);
        assert_ne!(letter.message().key(), Some("panics"));
        noted.lock().push(letter.reason().to_owned());
    };
    let die =
        async |event: Envelope<Step>| Err::<(), _>(HandlerError::permanent(event.key.clone()));
    let builder = Service::builder("test", InMemory::new()).subscribe("x", die);
    let service = builder.on_async(hook).start().unwrap();
    service.ready().await.unwrap();
    for key in ["a", "panics", "b"] {
        service.bus().publish(step(key, 0)).await.unwrap_err();
    }
    assert!(seen.lock().is_empty());
    gate.add_permits(1);
    service.shutdown().await.unwrap();
    assert_eq!(*seen.lock(), ["a", "b"]);
}

#[tokio::test]
async fn a_web_servers_error_ends_the_service_and_is_returned() {
    let server = async { Err::<(), _>(std::io::Error::other("the port is taken")) };
    let error = Service::builder("test", InMemory::new()).run_beside(server).await.unwrap_err();
    assert_eq!(error.to_string(), "the port is taken");
}

#[tokio::test]
async fn what_is_configured_outlasts_settings_that_leave_it_alone() {
    let load = |json| Settings::load(json).unwrap();
    let service = Service::builder("test", InMemory::new())
        .settings(load(serde_json::json!({ "lease": "7s" })))
        .configure(|settings| (settings.handlers.concurrency, settings.poll) = (3, ms(50)))
        .settings(load(serde_json::json!({ "poll": "2s" })))
        .start()
        .unwrap();
    let settings = service.wiring().settings.clone();
    assert_eq!((settings.handlers.concurrency, settings.poll), (3, ms(2000)));
    assert_eq!(settings.lease, Settings::default().lease);
    service.shutdown().await.unwrap();
}
