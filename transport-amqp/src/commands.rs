//! The queues in which commands wait for their receiver.
//!
//! A sender sets up the queues that are named for its command. A subscription with several commands
//! takes them all through the first one's. It unbinds and empties the others', and leaves a queue
//! `NAME:joined` beside each, which tells senders not to bind them again.

use ferrybox_core::Error;
use ferrybox_core::transport::SubscriptionSpec;
use lapin::Connection;

use crate::connect::Config;
use crate::queue::{declare_queue, name};
use crate::{bindings, probe, topology};

fn marker(config: &Config, command: &SubscriptionSpec) -> String {
    name(config, &command.group, Some("joined"))
}

async fn unbind(
    config: &Config,
    connection: &Connection,
    command: &SubscriptionSpec,
) -> Result<(), Error> {
    let mut unbound = command.clone();
    unbound.patterns.clear();
    bindings::update(config, &topology::open(connection).await?, &unbound, true).await
}

/// Makes sure that a command of this type has somewhere to wait.
pub(crate) async fn set_up_to_send(
    config: &Config,
    connection: &Connection,
    command_type: &str,
) -> Result<(), Error> {
    let (command, channel) =
        (SubscriptionSpec::for_command(command_type), topology::open_confirming(connection).await?);
    let marker = marker(config, &command);
    if probe::send(&channel, &marker).await? {
        return Ok(());
    }
    topology::set_up(config, connection, &command, false).await?;
    // Its receiver may have started meanwhile.
    if probe::send(&channel, &marker).await? {
        unbind(config, connection, &command).await?;
    }
    Ok(())
}

/// Takes over the subscription's commands after the first, which must be bound to it already.
/// Returns the queues that it must read for them.
pub(crate) async fn join(
    config: &Config,
    connection: &Connection,
    spec: &SubscriptionSpec,
    tidy: bool,
) -> Result<Vec<String>, Error> {
    let mut queues = Vec::new();
    for command in spec.joined_commands().filter(|_| config.url.declare) {
        let (channel, marker) = (topology::open(connection).await?, marker(config, &command));
        topology::declare_durable(config, &channel, &command).await?;
        declare_queue(config, &channel, &marker, false).await?;
        if tidy {
            unbind(config, connection, &command).await?;
        }
        queues.extend(topology::find(config, connection, &command).await?.shards);
        queues.push(marker);
    }
    Ok(queues)
}
