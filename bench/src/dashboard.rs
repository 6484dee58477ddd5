//! How long the dashboard's routes take when every table is large.

use std::time::Instant;

use axum::body::Body;
use axum::http::Request;
use ferrybox::BoxError;
use ferrybox::admin::{Admin, Dashboard};
use tower::ServiceExt;

use crate::figures::Figures;
use crate::stage::{self, Stage, fill, fill_outbox};

/// A filter that matches nothing has the most to read.
const ROUTES: [(&str, &str); 21] = [
    ("status", "status"),
    ("history", "history"),
    ("history_day", "history?minutes=1440"),
    ("subscriptions", "subscriptions"),
    ("schedules", "schedules"),
    ("dead_groups", "dead-groups"),
    ("dead_summary", "dead-summary"),
    ("dead_cause", "messages?state=dead&cause=nothing+for+order+N"),
    ("log", "log"),
    ("search", "search?text=nothing"),
    ("search_id", "search?text=0000"),
    ("search_tenant", "search?text=tenant7"),
    ("timeline", "timeline?id=0198c0de-0000-7000-8000-000000000000"),
    ("timeline_by_id", "timeline?id=00000000-0000-7000-8000-000000000001"),
    ("pending", "messages?state=pending"),
    ("pending_search", "messages?state=pending&tenant=nobody"),
    ("scheduled", "messages?state=scheduled"),
    ("sent", "messages?state=sent"),
    ("sent_search", "messages?state=sent&tenant=nobody"),
    ("dead_search", "messages?state=dead&key=nothing"),
    ("show", "messages/00000000-0000-7000-8000-000000000001"),
];

pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let rows = stage.size.rows;
    let dead = ("at, subscription, attempts, error", "now, 'bench', 5, '503 for order ' || n");
    tokio::try_join!(
        fill_outbox(rows, 256),
        fill("sent", ("at, seq, kind", "now - n, n, 0"), rows, 256),
        fill("delayed", ("due_at", "now + 86400000000 + n"), rows, 256),
        fill("dead", dead, rows, 256),
    )?;
    stage::run("update @dead set id = '00000000-0000-7000-8000-000000000001' where seq = 1")
        .await?;
    stage::run("checkpoint").await?;

    let router: axum::Router = Dashboard::new(Admin::new(&stage.database)).token("bench").router();
    for (name, route) in ROUTES {
        for _ in 0..stage.size.turns {
            let request =
                Request::get(format!("/api/{route}")).header("authorization", "Bearer bench");
            let started = Instant::now();
            let response = router.clone().oneshot(request.body(Body::empty())?).await?;
            figures.add(format!("route_{name}_ms"), started.elapsed().as_secs_f64() * 1e3);
            if !response.status().is_success() {
                return Err(format!("{route} answered {}", response.status()).into());
            }
        }
    }
    Ok(())
}
