//! Says at start-up what about the broker weakens the guarantees.

use tokio_util::sync::CancellationToken;

use crate::store::Wiring;

/// It looks once the service has started, when all that it declares exists.
pub(super) fn spawn(wiring: &Wiring, started: CancellationToken) {
    let specs: Vec<_> = wiring.subscriptions.iter().map(|one| one.spec.clone()).collect();
    let (transport, stop) = (wiring.transport.clone(), wiring.supervisor.shutdown_token().clone());
    let warn = async move {
        started.cancelled().await;
        match transport.diagnose(&specs).await {
            Ok(diagnosis) => diagnosis.findings.iter().for_each(|finding| {
                tracing::warn!(code = finding.code, remedy = finding.remedy, "{}", finding.risk);
            }),
            Err(error) => tracing::info!(%error, "the broker's settings were not checked"),
        }
    };
    tokio::spawn(async move { stop.run_until_cancelled(warn).await });
}
