use super::Wiring;
use crate::publisher::Publisher;
use crate::type_map::TypeMap;

/// An outbox, as a service uses it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an outbox",
    note = "use `Outbox::new(\"service-name\", &database)`, and pass a clone of it"
)]
pub trait OutboxStore: Send + Sync + 'static {
    /// Equal for an inbox and an outbox that use the same tables.
    fn database_id(&self) -> usize;

    /// What it does to a message before storing it.
    fn publisher(&self) -> Publisher;

    /// Offers itself to handlers as state.
    fn provide(&self, state: &mut TypeMap);

    /// Starts its background loops. `position` counts the service's outboxes from 0.
    fn start(&self, wiring: &Wiring, position: usize);
}
