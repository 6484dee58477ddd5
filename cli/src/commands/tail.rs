//! Prints what comes over a broker.

use std::sync::Arc;
use std::time::Duration;

use ferrybox::admin::SensitiveFields;
use ferrybox::internal::Backoff;
use ferrybox::transport::{Delivery, Sink, SubscriptionSpec};
use ferrybox::{DeadLetter, Error, Pattern, Transport, attribute, cloudevents, limits};

use super::serving::stop_signal;
use crate::args::{Shared, Tail};
use crate::{Failure, output};

const CLOSING_TIME: Duration = Duration::from_secs(5);

/// No service's group can have a `+`, so a tail never shares one.
fn own_spec(name: &str, pattern: Pattern) -> SubscriptionSpec {
    let mut spec = SubscriptionSpec::new(&format!("{name}.tail"), vec![pattern]);
    // Version 1 used the bare name as its group, and a log can say how far that had come.
    (spec.group, spec.starts_at) = (format!("{name}+tail"), Some(name.to_owned()));
    spec
}

async fn refuse_a_services(shared: &Shared, name: &str) -> Result<(), Failure> {
    if shared.database.as_ref().is_none_or(String::is_empty) {
        return Ok(());
    }
    match shared.admin().await?.subscriptions().await?.iter().find(|one| one.name == name) {
        None => Ok(()),
        Some(one) => Err(Failure::Input(format!(
            "{name:?} is a subscription of {}, whose messages --adopt would take",
            one.service
        ))),
    }
}

/// A queue has no position to start at, so what version 1 left there stays.
async fn note_earlier_queue(transport: &dyn Transport, name: &str) {
    if transport.capabilities().system == "rabbitmq"
        && let Ok(Some(count)) = transport.backlog(&SubscriptionSpec::new(name, Vec::new())).await
    {
        output::note(&format!(
            "The queue of {name:?} has {count} messages, and is left alone. If an earlier tail made it, \
             and no service, --adopt reads it."
        ));
    }
}

pub(super) async fn run(shared: &Shared, options: Tail) -> Result<(), Failure> {
    let (stop, transport) = (stop_signal()?, shared.broker()?);
    let Tail { pattern, subscription, adopt } = options;
    subscription.iter().try_for_each(|name| limits::check_name("subscription", name))?;
    let spec = match &subscription {
        Some(name) if adopt => {
            refuse_a_services(shared, name).await?;
            SubscriptionSpec::new(name, vec![pattern])
        }
        Some(name) => own_spec(name, pattern),
        None => SubscriptionSpec::temporary(vec![pattern]),
    };
    let (fields, mut earlier) = (shared.sensitive_fields().await, spec.starts_at.clone());
    let (sink, mut deliveries) = Sink::new(spec.prefetch);
    // It has a task of its own, since printing blocks for as long as the reader likes.
    let mut consuming = tokio::spawn(consume(transport.clone(), spec.clone(), sink.clone()));
    tokio::pin!(stop);
    let ended = loop {
        tokio::select! {
            biased;
            () = &mut stop => break Ok(()),
            () = sink.became_ready() => {
                output::note("ready");
                if let Some(name) = earlier.take() {
                    note_earlier_queue(&*transport, &name).await;
                }
            }
            Some(delivery) = deliveries.next() => {
                if let Err(failure) = print(&*transport, &spec, &fields, delivery).await {
                    break Err(failure);
                }
            }
            ended = &mut consuming => return Ok(ended.map_err(|panic| Failure::Io("read".to_owned(), panic.into()))??),
        }
    };
    drop(deliveries);
    let _ = tokio::time::timeout(CLOSING_TIME, consuming).await;
    ended
}

async fn consume(
    transport: Arc<dyn Transport>,
    spec: SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let (mut backoff, mut last_said) = (Backoff::default(), String::new());
    loop {
        match transport.consume(&spec, sink.clone()).await {
            Err(error) if error.is_transient() => {
                if std::mem::replace(&mut last_said, error.to_string()) != last_said {
                    output::note(&format!("{error}; trying again"));
                }
            }
            ended => return ended,
        }
        if tokio::time::timeout(backoff.next_wait(), sink.closed()).await.is_ok() {
            return Ok(());
        }
    }
}

/// A message is settled only once its line has been flushed.
async fn print(
    transport: &dyn Transport,
    spec: &SubscriptionSpec,
    fields: &SensitiveFields,
    delivery: Delivery,
) -> Result<(), Failure> {
    if delivery.is_revoked() {
        return Ok(());
    }
    match delivery.received().decode() {
        Ok(message) => {
            let is_for_another =
                message.attribute(attribute::REPLAY_FOR).is_some_and(|name| name != spec.name);
            if spec.matches(message.event_type()) && !is_for_another {
                output::lines(&cloudevents::to_json(&fields.mark(message).masked()))?;
            }
        }
        Err(error) => {
            output::note(&format!("skipped a message: {error}"));
            let letter = DeadLetter::new(
                delivery.received().clone().into_message(),
                Some(&spec.name),
                0,
                &error.to_string(),
            );
            if spec.durable
                && let Err(error) = transport.bury(spec, letter).await
            {
                output::note(&error.to_string());
            }
        }
    }
    delivery.ack();
    Ok(())
}
