use ferrybox::TenantScope;

use super::*;

/// Notes each step under the name that the database gives for the tenant.
async fn note_setting(
    events: &[Envelope<Step>],
    world: &World,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    let setting =
        world.pick("nullif(current_setting('app.tenant', true), '')", "null", "@app.tenant");
    for event in events {
        let (table, column, Step { key, number }) = (world.sql("@effects"), world.key(), &**event);
        let insert = format!(
            "insert into {table} (label, {column}, number) values (coalesce({setting}, 'none'), '{key}', {number})"
        );
        conn.batch_execute(&insert).await?;
    }
    Ok(())
}

fn scope(tenant: &ferrybox::TenantId) -> TenantScope {
    match tenant.as_str() {
        "" => TenantScope::new(),
        tenant => TenantScope::new().setting("app.tenant", tenant),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_setting_never_reaches_another_tenants_event() {
    let one = async |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        note_setting(&[event], &world, conn).await
    };
    let batch = async |events: Vec<Envelope<Step>>, world: State<World>, conn: &mut Conn| {
        note_setting(&events, &world, conn).await
    };
    let x = || twice().concurrency(1);
    for subscription in [
        x().on(Idempotent::new(one)),
        x().on(Idempotent::new(one).share_commits()),
        x().on(Idempotent::new(batch)),
    ] {
        let world = World::new().await;
        let builder = world.service(InMemory::new()).subscription(subscription);
        let _service = start(builder.tenant_scope(scope)).await;
        let tenants = ["acme", "o'neil\\; --", "none"];
        let event = |n: usize| match tenants[n % 3] {
            "none" => Envelope::new(step(n, 0)),
            tenant => of(tenant, n, 0),
        };
        world.publish((0..12).map(event)).await;
        if world.is_sqlite() {
            let error = world.dead_reach(8).await.remove(0).error.unwrap();
            return assert!(error.contains("SQLite has no schemas, roles or settings"), "{error}");
        }
        world.effects_reach(12).await;
        for (index, tenant) in tenants.into_iter().enumerate() {
            let expected = (index..12).step_by(3).map(|n| (n.to_string(), vec![0])).collect();
            assert_eq!(world.effects(tenant).await, expected, "{tenant}");
        }
    }
}
