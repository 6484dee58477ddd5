//! The management API, over HTTPS.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ferrybox_core::{BoxError, Error, ErrorKind};
use ureq::http::{Method, Request};

use crate::atom::{self, Description, MOST_DELIVERIES};
use crate::config::Config;
use crate::entity::Entity;
use crate::failure::{if_present, of_status, unavailable};
use crate::rules::{Found, Rule};
use crate::tls;

const API_VERSION: &str = "api-version=2024-05";
const REQUEST_TIME: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: u64 = 16 << 20;
const PAGE: usize = 100;
/// A topic has 2,000 subscriptions at most, and as many SQL filters.
const MOST_PAGES: usize = 100;
const MOST_DELIVERIES_ON_EMULATOR: u32 = 10;

pub(crate) struct Management {
    config: Arc<Config>,
    agent: Arc<OnceLock<ureq::Agent>>,
}

impl Management {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self { config, agent: Arc::default() }
    }

    pub(crate) async fn describe(&self, entity: &Entity) -> Result<Option<Description>, Error> {
        if entity.is_native_dead_letters() {
            return Ok(None);
        }
        let found =
            self.get(&format!("{entity}?enrich=false&"), &format!("look at {entity}")).await;
        Ok(if_present(found)?.and_then(|mut found| found.pop()))
    }

    pub(crate) async fn subscriptions(&self, topic: &Entity) -> Result<Vec<Description>, Error> {
        self.list(&format!("{topic}/subscriptions")).await
    }

    pub(crate) async fn rules(&self, subscription: &Entity) -> Result<Vec<Found>, Error> {
        let read = |rule: &Description| Found::read(rule.name(), rule.text("SqlExpression"));
        Ok(self.list(&format!("{subscription}/rules")).await?.iter().map(read).collect())
    }

    /// Creates it unless it exists. `describe` is given the number of deliveries to allow.
    pub(crate) async fn ensure(
        &self,
        entity: &Entity,
        describe: impl Fn(u32) -> String,
    ) -> Result<(), Error> {
        if self.describe(entity).await?.is_some() {
            return Ok(());
        }
        let path = entity.to_string();
        match self.create(&path, describe(MOST_DELIVERIES)).await {
            Err(error) if error.kind() == ErrorKind::Setup && self.config.is_emulator => {
                self.create(&path, describe(MOST_DELIVERIES_ON_EMULATOR)).await
            }
            created => created,
        }
    }

    pub(crate) async fn add_rule(&self, subscription: &Entity, rule: &Rule) -> Result<(), Error> {
        self.create(&format!("{subscription}/rules/{}", rule.name()), atom::rule(rule)).await
    }

    pub(crate) async fn remove_rule(
        &self,
        subscription: &Entity,
        rule: &Rule,
    ) -> Result<(), Error> {
        self.delete(&format!("{subscription}/rules/{}", rule.name())).await
    }

    pub(crate) async fn delete(&self, path: &str) -> Result<(), Error> {
        let (target, attempted) = (format!("{path}?"), format!("delete {path}"));
        if_present(self.request(Method::DELETE, &target, None, &attempted).await).map(drop)
    }

    async fn create(&self, path: &str, body: String) -> Result<(), Error> {
        let attempted = format!("create {path}");
        match self.request(Method::PUT, &format!("{path}?"), Some(body), &attempted).await {
            // Another instance has made it, or is still at it.
            Err(error) if error.kind() == ErrorKind::Contention => {
                let found = self.get(&format!("{path}?enrich=false&"), &attempted).await;
                if_present(found)?.filter(|found| !found.is_empty()).map(drop).ok_or(error)
            }
            created => created.map(drop),
        }
    }

    /// It is empty if what it belongs to does not exist.
    async fn list(&self, path: &str) -> Result<Vec<Description>, Error> {
        let (attempted, mut all) = (format!("list {path}"), Vec::new());
        for _ in 0..MOST_PAGES {
            let target = format!("{path}?$skip={}&$top={PAGE}&", all.len());
            let page = if_present(self.get(&target, &attempted).await)?.unwrap_or_default();
            let is_last = page.len() < PAGE;
            all.extend(page);
            if is_last {
                break;
            }
        }
        Ok(all)
    }

    async fn get(&self, target: &str, attempted: &str) -> Result<Vec<Description>, Error> {
        let answer = self.request(Method::GET, target, None, attempted).await?;
        Description::read_all(&answer).map_err(|cause| unavailable(attempted, cause))
    }

    /// `target` ends where one more query option can follow.
    async fn request(
        &self,
        method: Method,
        target: &str,
        body: Option<String>,
        attempted: &str,
    ) -> Result<String, Error> {
        let (config, agent) = (self.config.clone(), self.agent.clone());
        let token = config.login.token(&format!("https://{}", config.host)).await?;
        let login = if token.is_signature { token.text } else { format!("Bearer {}", token.text) };
        let scheme = if config.is_emulator { "http" } else { "https" };
        let (host, port) = (&config.host, config.management_port);
        let request = Request::builder()
            .method(method)
            .uri(format!("{scheme}://{host}:{port}/{target}{API_VERSION}"))
            .header("accept", "application/xml, application/atom+xml")
            .header("authorization", login);
        let asking = tokio::task::spawn_blocking(move || -> Result<_, BoxError> {
            // At the level `trace`, the HTTP client logs what it sends, with the token.
            let _silence =
                tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
            if agent.get().is_none() {
                drop(agent.set(new_agent(&config)?));
            }
            let agent = agent.get().ok_or("there is no HTTP client")?;
            let mut answer = match body {
                Some(body) => {
                    agent.run(request.header("content-type", "application/atom+xml").body(body)?)?
                }
                None => agent.run(request.body(())?)?,
            };
            let text = answer.body_mut().with_config().limit(LARGEST_ANSWER).read_to_string()?;
            Ok((answer.status().as_u16(), text))
        });
        let answer = asking.await.unwrap_or_else(|panic| Err(panic.into()));
        match answer.map_err(|cause| unavailable(attempted, cause))? {
            (200..=299, text) => Ok(text),
            (status, text) => Err(of_status(attempted, status, atom::detail(&text))),
        }
    }
}

/// The token goes to this server alone: through no proxy, and after no redirect.
fn new_agent(config: &Config) -> Result<ureq::Agent, BoxError> {
    let agent = ureq::Agent::config_builder().tls_config(tls::for_https(config)?);
    let agent = agent.proxy(None).max_redirects(0).http_status_as_error(false);
    Ok(agent.timeout_global(Some(REQUEST_TIME)).build().into())
}
