//! TLS and logins, with every client in one process.

use std::process::{Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ferrybox::{Envelope, ErrorKind, EventBus, Service};
use ferrybox_tests::servers::{Private, Process, shared};
use ferrybox_tests::{unique, with_option};
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::transport;
use crate::postgres::store::start;
use crate::{Step, step};

async fn works(url: &str) {
    let (seen, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
    let tell = async move |event: Envelope<Step>| Ok(seen.send(event.number)?);
    let service = start(
        Service::builder("x", transport(&with_option(url, &format!("prefix={}", unique()))))
            .subscribe("x", tell),
    )
    .await;
    service.bus().publish(step("k", 7)).await.unwrap();
    assert_eq!(
        tokio::time::timeout(ferrybox_tests::PATIENCE, arrivals.recv()).await.unwrap(),
        Some(7)
    );
}

async fn is_denied(url: &str) {
    let transport = transport(url);
    let denied = async || {
        let error = transport.check().await.unwrap_err();
        assert!(!format!("{error:?}").contains("hunter2"));
        error.kind() == ErrorKind::Denied
    };
    ferrybox_tests::eventually("it is denied, not just unavailable", denied).await;
}

/// The options that trust our authority, that trust another, and that present our certificate.
fn options(server: &Private) -> [String; 3] {
    let file = |name| server.certificate(name);
    [
        format!("ca={}", file("ca.pem")),
        format!("ca={}", file("other-ca.pem")),
        format!("cert={}&key={}", file("client.pem"), file("client.key")),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn rabbitmq_takes_a_password_or_a_certificate_over_tls() {
    let server = Private::start(&["amqp"], &[]);
    let ([ca, other_ca, identity], url) = (options(&server), server.get("AMQP_TLS_URL"));
    works(&format!("{url}?{ca}&{identity}")).await;
    works(&format!(
        "amqps://{}?{ca}&{identity}&mechanism=external",
        url.split('@').nth(1).unwrap()
    ))
    .await;
    is_denied(&format!("{}?{ca}&{identity}", url.replace("ferrybox-secret", "hunter2"))).await;
    is_denied(&format!("{url}?{other_ca}&{identity}")).await;
    is_denied(&format!("{}/nowhere", server.get("AMQP_URL"))).await;
    // The first address is a port of ours that leads nowhere.
    let closed = ferrybox_tests::proxy::Proxy::new().await;
    works(&server.get("AMQP_URL").replace('@', &format!("@127.0.0.1:{},", closed.port()))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn kafka_takes_a_certificate_plain_or_scram_over_tls() {
    let server = Private::start(&["kafka"], &[]);
    let ([ca, other_ca, identity], tls, sasl) =
        (options(&server), server.get("KAFKA_TLS_URL"), server.get("KAFKA_SASL_URL"));
    let wrong = sasl.replace("ferrybox-secret", "hunter2");
    let good = [
        format!("{tls}?{ca}&{identity}"),
        format!("{sasl}?{ca}"),
        format!("{sasl}?{ca}&mechanism=scram-sha-256&compression.type=zstd"),
    ];
    let bad = [
        format!("{wrong}?{ca}"),
        format!("{wrong}?{ca}&mechanism=scram-sha-256"),
        format!("{tls}?{other_ca}&{identity}"),
    ];
    futures_util::future::join_all(good.iter().map(|url| works(url))).await;
    futures_util::future::join_all(bad.iter().map(|url| is_denied(url))).await;
    let set = |name, value| ferrybox::Kafka::new(tls).unwrap().client_option(name, value);
    for (name, value) in [
        ("acks", "1"),
        ("topic.acks", "1"),
        ("enable.idempotence", "false"),
        ("partitioner", "random"),
        ("message.timeout.ms", "0"),
    ] {
        assert!(set(name, value).unwrap_err().to_string().contains("guarantees"), "{name}");
    }
    assert!(set("no.such", "1").unwrap_err().to_string().contains("no.such"));
    assert!(set("partitioner", "consistent_random").is_ok());
}

/// A NATS server with this configuration, and its address. `STORE` stands for JetStream's directory.
pub(super) fn nats(directory: &std::path::Path, configuration: &str) -> (Process, String) {
    let (file, store) = (directory.join(format!("{}.conf", unique())), directory.join(unique()));
    let usual = if configuration.contains("STORE") { "" } else { "jetstream { store_dir: STORE }" };
    let whole = format!("listen: \"127.0.0.1:-1\"\n{usual}\n{configuration}");
    std::fs::write(&file, whole.replace("STORE", &format!("{store:?}"))).unwrap();
    let mut server = Process::spawn(
        Command::new(shared("NATS_SERVER")).arg("-c").arg(file).stderr(Stdio::piped()),
    );
    loop {
        let line = server.error_line();
        assert!(!line.is_empty(), "nats-server did not start");
        if let Some((_, port)) = line.split_once("client connections on 127.0.0.1:") {
            return (server, format!("localhost:{port}"));
        }
    }
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let claims = json!({ "jti": unique(), "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims });
    let signed = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_takes_a_password_with_a_certificate_a_token_or_credentials() {
    let (directory, certificates) = (tempfile::tempdir().unwrap(), Private::start(&["nats"], &[]));
    let ([ca, other_ca, identity], file) =
        (options(&certificates), |name| certificates.certificate(name));
    let tls = format!(
        "tls {{ cert_file: {:?}, key_file: {:?}, ca_file: {:?}, verify: true }}",
        file("server.pem"),
        file("server.key"),
        file("ca.pem")
    );
    let (_server, address) =
        nats(directory.path(), &format!("{tls}\nauthorization {{ user: app, password: right }}"));
    works(&format!("tls://app:right@{address}?{ca}&{identity}")).await;
    is_denied(&format!("tls://app:hunter2@{address}?{ca}&{identity}")).await;
    is_denied(&format!("tls://app:right@{address}?{other_ca}&{identity}")).await;

    let (_server, address) = nats(directory.path(), "authorization { token: right }");
    works(&format!("nats://right@{address}")).await;
    is_denied(&format!("nats://hunter2@{address}")).await;
    let own_options = ferrybox::Nats::new(&format!("nats://{address}"))
        .unwrap()
        .connect_options(|options| options.token("right".into()));
    ferrybox::Transport::check(&own_options).await.unwrap();

    let (operator, system, account, user) = (
        KeyPair::new_operator(),
        KeyPair::new_account(),
        KeyPair::new_account(),
        KeyPair::new_user(),
    );
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true, "disk_storage": -1, "streams": -1, "consumer": -1 });
    let configuration = format!(
        "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}: {:?}, {}: {:?} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        system.public_key(),
        jwt(&operator, &system, json!({ "type": "account", "version": 2 })),
        account.public_key(),
        jwt(&operator, &account, json!({ "type": "account", "version": 2, "limits": limits })),
    );
    let (_server, address) = nats(directory.path(), &configuration);
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let token = jwt(
        &account,
        &user,
        json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 }),
    );
    let credentials = directory.path().join("user.creds");
    std::fs::write(
        &credentials,
        block("NATS USER JWT", token) + &block("USER NKEY SEED", user.seed().unwrap()),
    )
    .unwrap();
    works(&format!("nats://{address}?credentials={}", credentials.display())).await;
    is_denied(&format!("nats://{address}")).await;
}
