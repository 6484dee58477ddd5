//! An action takes what was counted, in steps, and is on record.

use ferrybox::admin::{Action, Grouping, Steps};
use ferrybox::{Idempotent, InMemory, Message, Subscription};

use super::*;

fn dead() -> Filter {
    Filter::new(Where::Dead)
}

async fn ids(world: &World) -> Vec<ferrybox::EventId> {
    world.list(Where::Dead).await.iter().rev().map(|entry| entry.id).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_discard_takes_just_those_that_were_counted_and_logs_their_ids() {
    let (world, filter) = (World::new().await, dead().tenant("acme"));
    world.bury(2, "acme", "'no'").await;
    let counted = ids(&world).await;
    let preview = world.admin.preview(Action::Discard, &filter, Steps::default()).await.unwrap();
    assert_eq!((preview.count, preview.first[0].id), (2, counted[0]));
    world.bury(20, "acme", "'no'").await;
    assert_eq!(world.admin.apply(Action::Discard, &preview.filter).await.unwrap(), 2);
    assert_eq!(world.rows("dead").await, 20);

    let logged = world.admin.actions(9).await.unwrap().remove(0);
    assert_eq!(logged.action, "discard 2 dead messages tenant=\"acme\"");
    assert_eq!(world.admin.acted_on(logged.id.unwrap(), 0).await.unwrap(), counted);
    assert_eq!(world.admin.actions_on(counted[1]).await.unwrap()[0].id, logged.id);
}

#[tokio::test(flavor = "multi_thread")]
async fn too_many_to_list_are_held_to_their_count_too() {
    let (world, filter) = (World::new().await, dead().tenant("acme"));
    world.bury(1, "globex", "'no'").await;
    world.bury(1200, "acme", "'no'").await;
    let preview = world.admin.preview(Action::Discard, &filter, Steps::default()).await.unwrap();
    world.bury(5, "acme", "'no'").await;
    // As if a transaction with an earlier number had committed late.
    world.run("update @dead set tenant = 'acme' where seq = 1").await;
    let refusal = world.admin.apply(Action::Discard, &preview.filter).await.unwrap_err();
    assert!(refusal.reason().starts_with("1201 match now, where 1200 were counted"), "{refusal}");
    world.run("delete from @dead where seq = 1").await;
    assert_eq!(world.admin.apply(Action::Discard, &preview.filter).await.unwrap(), 1200);
    let logged = world.admin.actions(9).await.unwrap();
    assert_eq!((logged.len(), logged[0].messages, world.rows("dead").await), (1, 1200, 5));
    assert!(logged[0].action.starts_with("discard 1200 dead"));
    assert_eq!(world.admin.acted_on(logged[0].id.unwrap(), 1000).await.unwrap().len(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_goes_in_steps_and_one_that_is_cut_off_is_logged() {
    let world = World::new().await;
    world.bury(10, "acme", "'no'").await;
    let (all, mut reported) = (ids(&world).await, Vec::new());
    let (filter, steps) = (dead(), Steps::default().limit(3).rate(7.0));
    let replay =
        world.admin.apply_in_steps(Action::Replay, &filter, steps, |done| reported.push(done));
    assert_eq!((replay.await.unwrap(), ids(&world).await), (3, all[3..].to_vec()));
    assert_eq!(reported, [1, 2, 3]);

    let slow =
        world.admin.apply_in_steps(Action::Replay, &filter, Steps::default().rate(0.001), |_| {});
    tokio::select! {
        _ = slow => panic!("it kept to no rate"),
        () = eventually("one is replayed", async || world.rows("outbox").await == 4) => {}
    }
    assert_eq!(world.admin.actions(1).await.unwrap()[0].action, "replay 1 dead messages");
    let mut picked = dead();
    picked.rows = Some(world.list(Where::Dead).await[..2].iter().flat_map(|one| one.row).collect());
    assert_eq!(world.admin.apply(Action::Replay, &picked).await.unwrap(), 2);
    assert_eq!(ids(&world).await, all[4..8]);
    assert!(
        world.admin.preview(Action::Replay, &filter, Steps::default().rate(0.0)).await.is_err()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_whole_log_can_be_paged_through() {
    let world = World::new().await;
    let insert =
        "insert into @actions (at, actor, action) select 1 + n / 3, 'old', 'step ' || n from";
    world.run(&format!("{insert} {}", world.series(20))).await;
    let (mut seen, mut before) = (std::collections::BTreeSet::new(), None);
    while let page @ [.., last] = &world.admin.actions_before(before, 4).await.unwrap()[..] {
        assert!(page.iter().all(|one| seen.insert(one.action.clone())));
        before = Some(last.at);
    }
    assert_eq!((seen.len(), world.admin.actions(4).await.unwrap().len()), (20, 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn dead_letters_are_grouped_by_cause_and_a_group_is_what_its_filter_takes() {
    let world = World::new().await;
    world.bury(130, "acme", "'503 for order ' || n || ' (a.b*)'").await;
    world.bury(2, "acme", "'503 for order seven (a.b*)'").await;
    world.bury(1, "acme", "'503 for order 1 (axb)'").await;
    world.run("update @dead set subscription = null where seq = 130").await;
    let summary = world.admin.dead_summary(Grouping::Cause).await.unwrap();
    let counts: Vec<_> = summary.groups.iter().map(|group| group.count).collect();
    assert_eq!((&counts[..], summary.is_cut, summary.more_groups), (&[129, 2, 1, 1][..], false, 0));
    assert_eq!(summary.groups[0].filter.cause.as_deref(), Some("503 for order N (a.b*)"));
    for by in [Grouping::Cause, Grouping::Subscription, Grouping::Type] {
        for group in world.admin.dead_summary(by).await.unwrap().groups {
            assert_eq!(
                world.admin.count(&group.filter).await.unwrap(),
                group.count,
                "{}",
                group.filter
            );
        }
    }
    world.bury(3, "acme", "'404 for order ' || n || ' (a.b*)'").await;
    let summary = world.admin.dead_summary(Grouping::Cause).await.unwrap();
    assert_eq!(summary.groups[1].filter.cause.as_deref(), Some("404 for order N (a.b*)"));
    world
        .bury(
            20_000,
            "acme",
            "substr('xxxxxxxxxxxx', 1 + n % 11) || substr('yyyyyyyyyyyy', 1 + n % 10)",
        )
        .await;
    let summary = world.admin.dead_summary(Grouping::Cause).await.unwrap();
    assert_eq!((summary.groups.len(), summary.more_groups, summary.is_cut), (100, 10, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_is_nearly_right_is_pointed_out() {
    let world = World::new().await;
    let ship =
        Subscription::new("ship").on(Idempotent::new(async |_: Message| Ok(()))).pattern("a");
    let _service = start(world.service(InMemory::new()).subscription(ship)).await;
    world.bury(1, "acme", "'no'").await;
    let hint = async |filter| {
        world.admin.preview(Action::Replay, &filter, Steps::default()).await.unwrap().hint
    };
    assert!(hint(dead().subscription("shipp")).await.unwrap().contains("subscription \"ship\""));
    assert!(hint(dead().tenant("Acme ")).await.unwrap().contains("tenant \"acme\""));
    assert_eq!(hint(dead().subscription("ship")).await, None);
}
