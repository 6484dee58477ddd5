use ferrybox::admin::Wait;

use super::*;

fn billing(name: &str) -> Subscription {
    Subscription::new(name).on(Idempotent::new(note_tenant).share_commits())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_tenant_waits_in_order_while_the_others_go_on() {
    let world = World::new().await;
    world.admin.pause_tenant("a", None).await.unwrap();
    let builder = world.service(InMemory::new()).subscription(billing("x"));
    let _service = start(builder.configure(|settings| settings.handlers.prefetch = 10)).await;
    let of_a = rounds(10, 3).map(|step| Envelope::new(step).with_tenant("a"));
    world.publish(of_a.chain(many("b", 20))).await;
    world.effects_reach(20).await;
    world.waiting_reach(30).await;
    assert!(world.effects("a").await.is_empty());
    assert!(
        world.list(Where::Waiting).await.iter().all(|entry| entry.wait == Some(Wait::TenantPaused))
    );
    let tenants = world.admin.tenants(10).await.unwrap();
    let backlogs: Vec<_> =
        tenants.backlogs.iter().map(|one| (one.tenant.as_str(), one.waiting, one.paused)).collect();
    assert_eq!((backlogs, tenants.pauses.len()), (vec![("a", 30, true)], 1));

    // As version 1 leaves them.
    world.run("update @queues set first_tenant = ''").await;
    let misfiled = "select count(*) from @queues where first_tenant = ''";
    eventually("they are filed again", async || world.number(misfiled).await == 0).await;
    assert!(world.effects("a").await.is_empty());

    let refusal = world.admin.resume_tenant("a", Some("x")).await.unwrap_err();
    assert!(refusal.to_string().contains("paused in all subscriptions"), "{refusal}");
    assert!(world.admin.resume_tenant("a", None).await.unwrap());
    world.drained().await;
    assert_eq!(world.effects("a").await, in_order(10, 3));
    assert!(!world.admin.resume_tenant("a", None).await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_can_be_for_one_subscription() {
    let world = World::new().await;
    let builder = || {
        world.service(InMemory::new()).subscription(billing("bill")).subscription(billing("mail"))
    };
    start(builder()).await.shutdown().await.unwrap();
    let refusal = world.admin.pause_tenant("a", Some("maill")).await.unwrap_err();
    assert!(refusal.to_string().ends_with("did you mean mail?"), "{refusal}");
    assert!(
        world.admin.pause_tenant("", None).await.unwrap_err().to_string().ends_with("is empty")
    );
    world.admin.pause_tenant("a", Some("mail")).await.unwrap();
    let _service = start(builder()).await;
    world.publish([of("a", 1, 0), of("A", 2, 0), of("a ", 3, 0)]).await;
    world.effects_reach(5).await;
    world.waiting_reach(1).await;
    assert_eq!(world.list(Where::Waiting).await[0].subscription.as_deref(), Some("mail"));
    assert!(world.admin.resume_tenant("a", Some("mail")).await.unwrap());
    world.effects_reach(6).await;
}
