//! The dashboard's guard, the probes and the catalog.

use axum::Router;
use ferrybox::admin::{Catalog, Dashboard, health_routes};
use ferrybox::{Envelope, Event, HandlerError, Message, Subscription};
use ferrybox_tests::{eventually, http};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Step;
use crate::scripted::Scripted;
use crate::sqlite::store::{World, start};

const READS: [&str; 30] = [
    "",
    "/",
    "/assets/app.js",
    "/api/dashboard",
    "/api/status",
    "/api/history",
    "/api/actions",
    "/api/messages?state=dead",
    "/api/messages/00000000-0000-0000-0000-000000000000",
    "/api/count?state=dead",
    "/api/messages/00000000-0000-0000-0000-000000000000/actions",
    "/api/search?text=a",
    "/api/timeline?id=a",
    "/api/export?state=dead",
    "/api/edit?state=dead",
    "/api/log",
    "/api/log/00000000-0000-0000-0000-000000000000",
    "/api/cron/words?expression=@daily",
    "/api/dead-summary",
    "/api/dead-groups",
    "/api/subscriptions",
    "/api/subscriptions/x/dead",
    "/api/tenants",
    "/api/saga-counts",
    "/api/saga-id?saga=x&id=1",
    "/api/sagas",
    "/api/sagas/00000000-0000-0000-0000-000000000000",
    "/api/schedules",
    "/api/cron?expression=@daily",
    "/nothing",
];
const ACTIONS: [&str; 8] = [
    "/api/tenants",
    "/api/edit",
    "/api/messages",
    "/api/subscriptions/x",
    "/api/subscriptions/x/dead",
    "/api/schedules/x",
    "/api/freeze",
    "/api/sagas/00000000-0000-0000-0000-000000000000",
];
const JSON: &str = "content-type: application/json";

pub async fn serve(app: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

async fn mount(dashboard: Dashboard) -> String {
    serve(Router::new().nest("/ops", dashboard.router())).await
}

async fn status(address: &str, request: &str, headers: &[&str]) -> u16 {
    http(address, request, headers, r#"{"frozen":true}"#).await.unwrap()[9..12].parse().unwrap()
}

#[tokio::test]
async fn a_malformed_request_is_refused_in_json_and_a_stray_field_widens_nothing() {
    let address = mount(Dashboard::new(World::new().await.admin).open_to_everyone()).await;
    let stray = r#"{"action":"discard","filter":{"state":"dead"},"id":"7"}"#;
    for (request, body, reason) in [
        ("POST /ops/api/messages", stray, "unknown field `id`"),
        ("GET /ops/api/messages/7", "", "UUID"),
        ("GET /ops/api/actions?limit=many", "", "limit"),
    ] {
        let answer = http(&address, request, &[JSON], body).await.unwrap();
        assert!(answer[9..].starts_with('4') && answer.contains(r#"{"error":""#), "{answer}");
        assert!(answer.contains(reason), "{answer}");
    }
}

#[tokio::test]
async fn every_route_is_refused_without_credentials() {
    let world = World::new().await;
    let new = || Dashboard::new(world.admin.clone());
    for dashboard in
        [new(), new().token(""), new().token("secret"), new().authorizer(|_| async { None })]
    {
        let address = mount(dashboard).await;
        let requests = READS
            .map(|path| format!("GET /ops{path}"))
            .into_iter()
            .chain(ACTIONS.map(|path| format!("POST /ops{path}")));
        for request in requests
            .chain(["GET /ops?token=".to_owned(), "POST /ops/api/freeze?token=secret".to_owned()])
        {
            for credentials in [
                "x: y",
                "authorization: Bearer ",
                "authorization: Bearer secreT",
                "cookie: ferrybox=secret",
            ] {
                // axum answers a trailing slash itself, before any route of ours.
                let allowed: &[u16] = if request == "GET /ops/" { &[401, 404] } else { &[401] };
                assert!(
                    allowed.contains(&status(&address, &request, &[JSON, credentials]).await),
                    "{request} with {credentials}"
                );
            }
        }
    }
    assert!(!world.admin.status().await.unwrap().frozen);
}

#[tokio::test]
async fn a_token_works_as_people_paste_it() {
    let address = mount(Dashboard::new(World::new().await.admin).token("a+b/c%41=")).await;
    for pasted in ["a+b/c%41=", "a%2Bb%2Fc%2541%3D", "a+b%2Fc%2541%3D"] {
        assert_eq!(
            status(&address, &format!("GET /ops?token={pasted}"), &[]).await,
            303,
            "{pasted}"
        );
    }
    for (header, code) in
        [("bearer a+b/c%41=", 200), ("BEARER  a+b/c%41=", 200), ("Basic a+b/c%41=", 401)]
    {
        assert_eq!(
            status(&address, "GET /ops", &[&format!("authorization: {header}")]).await,
            code
        );
    }
}

#[tokio::test]
async fn actions_need_a_json_post_from_the_same_site_and_a_dashboard_that_is_not_read_only() {
    let world = World::new().await;
    let named = Dashboard::new(world.admin.clone()).authorizer(|request| {
        std::future::ready(
            request.headers.get("x-user").and_then(|name| name.to_str().ok()).map(str::to_owned),
        )
    });
    let (address, read_only) = (mount(named.clone()).await, mount(named.read_only()).await);
    let (freeze, user) = ("POST /ops/api/freeze", "x-user: on-call");
    assert_eq!(status(&address, "GET /ops/api/freeze", &[user]).await, 405);
    assert_eq!(status(&address, freeze, &[user, "content-type: text/plain"]).await, 415);
    assert_eq!(status(&address, freeze, &[user, JSON, "sec-fetch-site: same-site"]).await, 403);
    assert_eq!(
        status(&address, freeze, &[user, JSON, "origin: http://elsewhere.example"]).await,
        403
    );
    assert_eq!(status(&read_only, freeze, &[user, JSON]).await, 403);
    assert_eq!(status(&read_only, "GET /ops/api/status", &[user]).await, 200);
    assert_eq!(
        status(&address, "GET /ops/api/messages?state=dead&tennant=acme&limit=5", &[user]).await,
        400
    );
    assert!(!world.admin.status().await.unwrap().frozen);
    assert_eq!(
        status(&address, freeze, &[user, JSON, &format!("origin: http://{address}")]).await,
        200
    );
    assert_eq!(world.admin.actions(1).await.unwrap()[0].actor, "on-call");
    let page = http(&address, "GET /ops", &[user], "").await.unwrap();
    assert!(
        page.contains("content-security-policy: default-src 'none'; script-src 'self'")
            && page.contains("./ops/assets/app.js")
    );
}

#[tokio::test]
async fn an_outage_makes_a_service_unready_and_leaves_it_live() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let service = start(world.relay(broker.clone())).await;
    let address = serve(health_routes(service.monitor())).await;
    assert_eq!(status(&address, "GET /readyz", &[]).await, 200);
    broker.is_down.store(true, std::sync::atomic::Ordering::SeqCst);
    eventually("it is unready", async || status(&address, "GET /readyz", &[]).await == 503).await;
    let live = http(&address, "GET /livez", &[], "").await.unwrap();
    assert!(live.starts_with("HTTP/1.0 200") && live.contains("it is away"), "{live}");
}

pub fn catalog() -> String {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Money {
        cents: u64,
    }
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "shop.placed")]
    struct Placed {
        #[event(sensitive)]
        card: String,
        price: Money,
        parent: Option<Box<Placed>>,
    }
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "shop.größe/ask", reply = Step)]
    struct Ask;
    let answer = async |_: Envelope<Ask>| Ok::<_, HandlerError>(crate::step(0, 0));
    let subscriptions = [
        Subscription::new("answer").on(answer),
        Subscription::new("audit").on(async |_: Message| Ok(())).pattern("shop.*"),
    ];
    let catalog = Catalog::new("shop", "1.0")
        .publishes::<Placed>()
        .schema::<Placed>()
        .requests::<Ask>()
        .subscribes(&subscriptions);
    catalog
        .example(Placed { card: "4111".into(), price: Money { cents: 5 }, parent: None })
        .unwrap()
        .to_asyncapi()
}

#[test]
fn the_catalog_has_schemas_replies_and_masked_examples() {
    let document: serde_json::Value = serde_json::from_str(&catalog()).unwrap();
    assert_eq!(
        document["components"]["messages"]["shop.placed"]["examples"][0]["payload"]["card"],
        "***"
    );
    let price = document["components"]["schemas"]["shop.placed"]["properties"]["price"]["$ref"]
        .as_str()
        .unwrap();
    assert_eq!(document.pointer(&price[1..]).unwrap()["required"][0], "cents");
    let replies = document["operations"]
        .as_object()
        .unwrap()
        .values()
        .filter(|one| one["reply"]["channel"]["$ref"] == "#/channels/test.step");
    assert_eq!(replies.count(), 2);
}
