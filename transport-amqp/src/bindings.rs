//! Binds a subscription's patterns, and unbinds those that it has given up.
//!
//! The protocol cannot list bindings, so the keys in use are noted in the queue `NAME:patterns`. A
//! note is written before its keys are bound, and removed only after they are unbound.

use std::collections::BTreeSet;

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, ErrorKind, Pattern};
use lapin::{BasicProperties, Channel};

use crate::connect::{Config, failed, short};
use crate::queue::{declare_queue, name};

/// `#` alone would also match no word at all.
pub(crate) fn key(pattern: &Pattern) -> String {
    pattern.as_str().replace("**", "*.#")
}

pub(crate) async fn update(
    config: &Config,
    channel: &Channel,
    spec: &SubscriptionSpec,
    tidy: bool,
) -> Result<(), Error> {
    let attempted = format!("bind the patterns of {:?}", spec.name);
    let failed = |cause| failed(&attempted, cause);
    let notes = name(config, &spec.group, Some("patterns"));
    declare_queue(config, channel, &notes, false).await?;
    let (notes, router, events) =
        (short(&notes)?, short(&name(config, &spec.group, None))?, short(&config.events)?);

    let (mut noted, mut old_notes) = (BTreeSet::new(), Vec::new());
    while let Some(note) =
        channel.basic_get(notes.clone(), Default::default()).await.map_err(failed)?
    {
        noted.extend(
            String::from_utf8_lossy(&note.delivery.data).split_whitespace().map(str::to_owned),
        );
        old_notes.push(note.delivery.acker);
    }
    let wanted: BTreeSet<_> = spec.patterns.iter().map(key).collect();
    let is_given_up = |key: &str| spec.has_dropped(&key.replace("*.#", "**"));
    let (stale, earlier): (Vec<_>, Vec<_>) = noted
        .difference(&wanted)
        .partition(|key| tidy && (!spec.keeps_earlier_patterns || is_given_up(key)));
    let kept: Vec<_> = wanted.iter().chain(earlier).map(String::as_str).collect();

    channel.confirm_select(Default::default()).await.map_err(failed)?;
    let (note, persistent) = (kept.join(" "), BasicProperties::default().with_delivery_mode(2));
    let confirm = channel
        .basic_publish("".into(), notes, Default::default(), note.as_bytes(), persistent)
        .await;
    if !confirm.map_err(failed)?.await.map_err(failed)?.is_ack() {
        return Err(Error::new(
            ErrorKind::Unavailable,
            attempted,
            "the broker did not take the note of them",
        ));
    }
    for key in &wanted {
        let bound = channel.exchange_bind(
            router.clone(),
            events.clone(),
            short(key)?,
            Default::default(),
            Default::default(),
        );
        bound.await.map_err(failed)?;
    }
    for key in stale {
        let unbound = channel.exchange_unbind(
            router.clone(),
            events.clone(),
            short(key)?,
            Default::default(),
            Default::default(),
        );
        unbound.await.map_err(failed)?;
    }
    for note in old_notes {
        note.ack(Default::default()).await.map_err(failed)?;
    }
    Ok(())
}
