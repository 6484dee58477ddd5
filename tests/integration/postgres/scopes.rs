//! Tenants' schemas and roles.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Envelope, HandlerError, Idempotent, InMemory, State, TenantScope};

use crate::postgres::store::{Conn, World, start, twice};
use crate::{Step, step};

async fn write(
    event: Envelope<Step>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    conn.batch_execute(&format!("insert into orders values ({}, current_user)", event.number))
        .await?;
    world.outbox.publish(conn, ferrybox::Message::raw("test.written", "1")).await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn each_event_of_a_shared_commit_has_its_own_schema_and_role() {
    let world = World::new().await;
    let own = world.database.namespace().to_owned();
    // One differs from the other only in case, and would be two schemas if it were not quoted.
    for tenant in ["a, public", "A, public"] {
        let name = format!("\"{own}{tenant}\"");
        let grant =
            format!("grant usage on schema {own} to {name}; grant insert on @outbox to {name}");
        let create = format!(
            "create role {name}; create schema authorization {name} create table orders (n int, who text)"
        );
        world.run(&format!("{create}; {grant}")).await;
    }
    let prefix = own.clone();
    let scope = move |tenant: &ferrybox::TenantId| {
        let name = format!("{prefix}{tenant}");
        TenantScope::new().schema(&name).role(&name)
    };
    let subscription = twice().on(Idempotent::new(write).share_commits()).tenant_scope(scope);
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let tenants = ["a, public", "A, public", "a, public", "gone", &"long".repeat(16)];
    let events =
        (0..).zip(tenants).map(|(n, tenant)| Envelope::new(step(n, n)).with_tenant(tenant));
    world.publish(events.chain([Envelope::new(step(9, 9))])).await;
    let errors: Vec<_> =
        world.dead_reach(3).await.into_iter().filter_map(|entry| entry.error).collect();
    for cause in [
        format!("schema \"{own}gone\" does not exist"),
        format!("role \"{own}\" does not exist"),
        "1 to 63 bytes".to_owned(),
    ] {
        assert!(errors.iter().any(|error| error.contains(&cause)), "{errors:?}");
    }
    world.drained().await;
    for (tenant, sum) in [("a, public", 4), ("A, public", 2)] {
        let select =
            format!("select sum(n + 1) from \"{own}{tenant}\".orders where who = '{own}{tenant}'");
        assert_eq!(world.number(&select).await, sum, "{tenant}");
    }
}
