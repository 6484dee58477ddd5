//! What operators and other programs do meanwhile. Another fault may cut any of it short.

use std::time::Duration;

use diesel_async::{AsyncConnection, AsyncMysqlConnection, AsyncPgConnection};
use ferrybox::admin::{Action, Admin, Filter, State, SubscriptionAction};
use ferrybox::{BoxError, Database, Dialect, Error};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::words::stamp;

pub const SUBSCRIPTIONS: [&str; 7] =
    ["entries", "later", "views", "orders", "mail", "bank", "transfer"];

pub const TENANTS: [&str; 4] = ["tenant-0", "tenant-1", "tenant-2", "tenant-3"];

pub struct Operator {
    database: Database,
    url: String,
    tasks: JoinSet<Result<(), BoxError>>,
}

/// Lets the doomed events up to this stamp succeed, and replays them.
async fn replay(database: &Database, until: i64) -> Result<(), Error> {
    let pardon = format!("update switches set pardoned_until = {until}");
    database.query::<()>(database.sql("pardon the doomed", pardon)).await?;
    let mut doomed = Filter::new(State::Dead);
    doomed.event_type = Some("ledger.doomed".to_owned());
    Admin::new(database).apply(Action::Replay, &doomed).await.map(drop)
}

async fn commit_late<C: AsyncConnection>(
    url: String,
    sql: String,
    after: Duration,
) -> Result<(), BoxError> {
    let mut conn = C::establish(&url).await?;
    conn.batch_execute(&sql).await?;
    sleep(after).await;
    Ok(conn.batch_execute("commit").await?)
}

impl Operator {
    pub fn new(database: &Database, url: String) -> Self {
        Self { database: database.clone(), url, tasks: JoinSet::new() }
    }

    pub fn pause(&mut self, subscription: &'static str, lasting: Duration) {
        let admin = Admin::new(&self.database);
        self.tasks.spawn(async move {
            let paused = admin.change_subscription(subscription, SubscriptionAction::Pause).await;
            sleep(lasting).await;
            let resume = || admin.change_subscription(subscription, SubscriptionAction::Resume);
            while resume().await.is_err_and(|error| error.is_transient()) {
                sleep(Duration::from_millis(200)).await;
            }
            Ok(paused.map(drop)?)
        });
    }

    pub fn pause_tenant(&mut self, tenant: &'static str, lasting: Duration) {
        let admin = Admin::new(&self.database);
        self.tasks.spawn(async move {
            let paused = admin.pause_tenant(tenant, None).await;
            sleep(lasting).await;
            while admin.resume_tenant(tenant, None).await.is_err_and(|error| error.is_transient()) {
                sleep(Duration::from_millis(200)).await;
            }
            Ok(paused?)
        });
    }

    pub fn retry_now(&mut self, state: State) {
        let admin = Admin::new(&self.database);
        self.tasks.spawn(async move {
            admin.apply(Action::RetryNow, &Filter::new(state)).await?;
            Ok(())
        });
    }

    pub fn replay(&mut self) {
        let database = self.database.clone();
        self.tasks.spawn(async move { Ok(replay(&database, stamp()).await?) });
    }

    /// Publishes from plain SQL, and commits much later.
    pub fn publish_slowly(&mut self, lasting: Duration) {
        let stamp = stamp();
        let data = format!(r#"{{"line":{{"key":"slow-{stamp}","number":1,"stamp":{stamp}}}}}"#);
        let publish = match self.database.dialect() {
            Dialect::Mysql => format!(
                "call ferrybox_publish('ledger.entry', '{data}', 'slow-{stamp}', null, null)"
            ),
            _ => format!(
                "select ferrybox.publish(type => 'ledger.entry', data => '{data}', key => 'slow-{stamp}')"
            ),
        };
        let note =
            format!("insert into committed values ('entry', 'slow-{stamp}', 1, {stamp}, false)");
        self.hold_open(format!("begin; {note}; {publish}"), lasting);
    }

    pub fn hold_a_snapshot(&mut self, lasting: Duration) {
        let sql = match self.database.dialect() {
            Dialect::Mysql => "start transaction with consistent snapshot",
            _ => "begin isolation level repeatable read; select count(*) from ferrybox.outbox",
        };
        self.hold_open(sql.to_owned(), lasting);
    }

    fn hold_open(&mut self, sql: String, lasting: Duration) {
        let url = self.url.clone();
        match self.database.dialect() {
            Dialect::Mysql => {
                self.tasks.spawn(commit_late::<AsyncMysqlConnection>(url, sql, lasting))
            }
            _ => self.tasks.spawn(commit_late::<AsyncPgConnection>(url, sql, lasting)),
        };
    }

    /// Waits for all that was started, and says how much of it came to its end.
    pub async fn finish(&mut self) -> String {
        let ended = std::mem::take(&mut self.tasks).join_all().await;
        let whole = ended.iter().filter(|result| result.is_ok()).count();
        format!(
            "{whole} of {} operators' actions and long transactions ran to their end",
            ended.len()
        )
    }

    /// Leaves nothing paused or doomed.
    pub async fn tidy(&self) -> Result<(), Error> {
        let admin = Admin::new(&self.database);
        for subscription in SUBSCRIPTIONS {
            admin.change_subscription(subscription, SubscriptionAction::Resume).await?;
        }
        for tenant in TENANTS {
            admin.resume_tenant(tenant, None).await?;
        }
        replay(&self.database, i64::MAX).await
    }
}
