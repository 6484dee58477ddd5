//! Tenants, limits and breakers.

mod breakers;
pub(crate) mod fairness;
mod limits;
mod order;
mod pausing;
mod scopes;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ferrybox::{Context, Idempotent, InMemory, State, Subscription};
use parking_lot::Mutex;

use super::*;
use crate::step;

fn of(tenant: &str, key: impl ToString, number: i64) -> Envelope<Step> {
    Envelope::new(step(key, number)).with_tenant(tenant)
}

/// `count` events of one tenant, each with a key of its own.
fn many(tenant: &str, count: i64) -> impl Iterator<Item = Envelope<Step>> {
    (0..count).map(move |number| of(tenant, format!("{tenant}{number}"), number))
}

fn tenant_of(event: &Envelope<Step>) -> &str {
    event.tenant().map_or("", |tenant| tenant.as_str())
}

/// The tenant and the number of each call, in order.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<(String, i64)>>>);

impl Seen {
    fn note(&self, event: &Envelope<Step>) {
        self.0.lock().push((tenant_of(event).to_owned(), event.number));
    }

    fn of(&self, tenant: &str) -> Vec<i64> {
        self.0.lock().iter().filter(|(own, _)| own == tenant).map(|(_, number)| *number).collect()
    }

    async fn reach(&self, tenant: &str, count: usize) {
        eventually(&format!("{tenant} has {count} calls"), async || self.of(tenant).len() >= count)
            .await;
    }
}

/// Notes the step under its tenant's name.
async fn note_tenant(
    event: Envelope<Step>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, tenant_of(&event), &event).await
}

impl World {
    async fn waiting_reach(&self, count: i64) {
        eventually(&format!("{count} wait"), async || self.rows("waiting").await == count).await;
    }
}
