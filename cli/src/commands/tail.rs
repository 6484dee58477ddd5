//! Prints what comes over a broker.

use std::sync::Arc;
use std::time::Duration;

use ferrybox::internal::Backoff;
use ferrybox::transport::{Delivery, Sink, SubscriptionSpec};
use ferrybox::{DeadLetter, Error, Pattern, Transport, attribute, cloudevents, limits};

use super::serving::stop_signal;
use crate::{Failure, output};

const CLOSING_TIME: Duration = Duration::from_secs(5);

pub(super) async fn run(
    transport: Arc<dyn Transport>,
    pattern: Pattern,
    name: Option<String>,
) -> Result<(), Failure> {
    let stop = stop_signal()?;
    let spec = match name {
        Some(name) => limits::check_name("subscription", &name)
            .map(|()| SubscriptionSpec::new(&name, vec![pattern]))?,
        None => SubscriptionSpec::temporary(vec![pattern]),
    };
    let (sink, mut deliveries) = Sink::new(spec.prefetch);
    // It has a task of its own, since printing blocks for as long as the reader likes.
    let mut consuming = tokio::spawn(consume(transport.clone(), spec.clone(), sink.clone()));
    tokio::pin!(stop);
    let ended = loop {
        tokio::select! {
            biased;
            () = &mut stop => break Ok(()),
            () = sink.became_ready() => output::note("ready"),
            Some(delivery) = deliveries.next() => {
                if let Err(failure) = print(&*transport, &spec, delivery).await {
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
                output::lines(&cloudevents::to_json(&message.masked()))?;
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
