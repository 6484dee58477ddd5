//! Keys, tokens, rights and TLS.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use ferrybox::{Bus, ErrorKind, EventBus, Transport};
use ferrybox_tests::servers::shared;
use ferrybox_tests::service_bus::bearer_token;
use ferrybox_tests::{PATIENCE, unique, with_option};

use crate::{Namespace, Seen, codes, numbered, service, start, transport};

const KEY: &str = "ferrybox+secret/key=";

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_renewed_before_it_expires_though_its_source_fails_once() {
    let (namespace, seen, calls) =
        (Namespace::fresh(), Seen::default(), Arc::new(AtomicUsize::new(0)));
    let counted = calls.clone();
    let broker = transport(&namespace.as_login("")).token(move || {
        let call = counted.fetch_add(1, SeqCst);
        let expires_at = SystemTime::now() + Duration::from_secs(8);
        async move {
            match call {
                1 => Err("the identity service is away".into()),
                _ => Ok((bearer_token("manage", expires_at), expires_at.try_into()?)),
            }
        }
    });
    // A link that ended with its token would bring the message again.
    let service = start(service(broker, seen.after(Duration::from_secs(5)))).await;
    for number in 0..3 {
        service.bus().publish(numbered(number)).await.unwrap();
    }
    assert_eq!(seen.reaches(3).await, ["0", "1", "2"]);
    assert!(calls.load(SeqCst) >= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_can_come_from_a_file() {
    let (namespace, file) = (Namespace::fresh(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, bearer_token("manage", SystemTime::now() + PATIENCE) + "\r\n").unwrap();
    let url =
        with_option(&namespace.as_login(""), &format!("token_file={}", file.path().display()));
    transport(&url).check().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_key_or_none_is_named_and_not_retried() {
    let namespace = Namespace::fresh();
    let error = transport(&namespace.as_login("manage:hunter2")).check().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied);
    assert!(
        error.to_string().contains("InvalidSignature") && !error.to_string().contains("hunter2")
    );
    let error = transport(&namespace.as_login("")).check().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Setup && error.to_string().contains("no login"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_only_send_or_listen_work_on_what_exists() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let [sender, listener] =
        ["send", "listen"].map(|policy| namespace.as_login(&format!("{policy}:{KEY}")));
    let refused = service(transport(&listener), seen.subscription());
    let error = refused.run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Denied && error.to_string().contains("declare=false"),
        "{error}"
    );

    start(service(transport(&namespace.url), seen.subscription())).await.shutdown().await.unwrap();
    let queue = namespace.stand_in().ask("GET", &format!("{}.dead.x", namespace.prefix), "").await;
    assert!(queue.contains("QueueDescription"), "{queue}");
    let passive = transport(&with_option(&listener, "declare=false"));
    let _service = start(service(passive, seen.subscription())).await;
    Bus::new("test", transport(&sender)).publish(numbered(0)).await.unwrap();
    assert_eq!(seen.reaches(1).await, ["0"]);
    assert_eq!(codes(&transport(&sender).diagnose(&[]).await.unwrap()), ["rights"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_string_works_over_tls_and_the_certificate_is_checked() {
    let url = shared("SERVICEBUS_TLS_URL");
    let (address, option) = url.rsplit_once('@').unwrap().1.split_once('?').unwrap();
    let trusting = |authority: &str| {
        ferrybox::transport_from_url(&format!(
            "Endpoint=sb://{address}/;SharedAccessKeyName=manage;SharedAccessKey={KEY};{option};\
             prefix={};ca={}/{authority}.pem",
            unique(),
            shared("CERTS")
        ))
        .unwrap()
    };
    let error = trusting("other-ca").check().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Setup && error.to_string().contains("certificate"),
        "{error}"
    );
    let seen = Seen::default();
    let builder = ferrybox::Service::builder("test", trusting("ca"));
    let service = start(builder.subscription(seen.subscription())).await;
    service.bus().publish(numbered(0)).await.unwrap();
    assert_eq!(seen.reaches(1).await, ["0"]);
}

#[test]
fn settings_never_show_a_connection_strings_key() {
    let given = serde_json::json!({ "transport": "SharedAccessKey=hunter2;Endpoint=sb://shop" });
    assert!(!format!("{:?}", ferrybox::Settings::load(given).unwrap()).contains("hunter2"));
}
