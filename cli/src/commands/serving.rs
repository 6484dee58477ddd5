//! The commands that run until they are stopped.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::get;
use ferrybox::admin::{Dashboard, health_routes};
use ferrybox::{Outbox, Service, Settings};
use opentelemetry_sdk::metrics::SdkMeterProvider;
use tokio::net::TcpListener;

use crate::args::{self, Shared};
use crate::input::Text;
use crate::{Failure, output};

/// Completes on SIGTERM or Ctrl-C. It listens from this call on, not from the first poll.
pub(super) fn stop_signal() -> Result<impl Future<Output = ()>, Failure> {
    #[cfg(unix)]
    let (terminate, interrupt) = {
        use tokio::signal::unix::{SignalKind, signal};
        (signal(SignalKind::terminate()), signal(SignalKind::interrupt()))
    };
    #[cfg(windows)]
    let (terminate, interrupt) =
        (tokio::signal::windows::ctrl_close(), tokio::signal::windows::ctrl_c());
    let (mut terminate, mut interrupt) = terminate
        .and_then(|first| Ok((first, interrupt?)))
        .map_err(Failure::io("listen for signals"))?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Failure> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) = bound.map_err(Failure::io(format!("listen on {address}")))?;
    Ok((listener, address))
}

pub(super) async fn relay(mut shared: Shared, options: args::Relay) -> Result<(), Failure> {
    let stop = stop_signal()?;
    let settings = match &options.settings {
        None => Settings::from_env()?,
        Some(path) => {
            let text = Text::read(path)?;
            let parsed = toml::Deserializer::parse(&text.content);
            let settings = Settings::load(parsed.map_err(|error| {
                text.refuse(error.span().map_or(0, |span| span.start), error.message())
            })?)?;
            shared.transport.get_or_insert_with(|| settings.transport.as_str().to_owned());
            settings
        }
    };
    let (transport, database) = (shared.broker()?, shared.database()?);
    let probes = match options.listen {
        Some(address) => Some((bind(address).await?, metrics_route()?)),
        None => None,
    };
    let builder = Service::builder("relay", transport)
        .settings(settings)
        .outbox(Outbox::new("relay", &database));
    let service = builder
        .on_started(|| tracing::info!("the relay is ready"))
        .on_stopped(|| tracing::info!("the relay has stopped"))
        .start()?;
    if let Some(((listener, address), metrics)) = probes {
        tracing::info!("serving http://{address}/livez, /readyz and /metrics");
        tokio::spawn(
            axum::serve(listener, metrics.merge(health_routes(service.monitor()))).into_future(),
        );
    }
    Ok(service.run_until(stop).await?)
}

fn metrics_route() -> Result<Router, Failure> {
    let registry = prometheus::Registry::new();
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone()).build();
    let exporter = exporter.map_err(|cause| {
        Failure::Io("export metrics".to_owned(), std::io::Error::other(cause.to_string()))
    })?;
    opentelemetry::global::set_meter_provider(
        SdkMeterProvider::builder().with_reader(exporter).build(),
    );
    let scrape = async move || {
        prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default()
    };
    Ok(Router::new().route("/metrics", get(scrape)))
}

pub(super) async fn dashboard(shared: &Shared, options: args::Dashboard) -> Result<(), Failure> {
    let (stop, mut admin) = (stop_signal()?, shared.admin().await?);
    if shared.transport.as_ref().is_some_and(|url| !url.is_empty()) && !shared.is_in_memory() {
        admin = admin.with_transport(shared.broker()?);
    }
    let given = std::env::var("FERRYBOX_DASHBOARD_TOKEN").ok().filter(|token| !token.is_empty());
    let token =
        given.clone().unwrap_or_else(|| ferrybox::uuid::Uuid::new_v4().simple().to_string());
    let dashboard = Dashboard::new(admin).token(&token);
    let dashboard = if options.read_only { dashboard.read_only() } else { dashboard };
    let (listener, address) = bind(options.listen).await?;
    if !address.ip().is_loopback() {
        output::note(
            "This address can be reached from other machines, over plain HTTP. Put TLS in front of it.",
        );
    }
    // A token that was given may be a lasting secret, and the output may be a log.
    output::lines(&match given {
        Some(_) => format!("http://{address}/?token=$FERRYBOX_DASHBOARD_TOKEN"),
        None => format!("http://{address}/?token={token}"),
    })?;
    tokio::select! {
        served = axum::serve(listener, dashboard.router::<()>()).into_future() => served.map_err(Failure::io("serve the dashboard")),
        () = stop => Ok(()),
    }
}
