//! Registers users, and welcomes each one once. It needs no server.

use diesel::prelude::*;
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::uuid::Uuid;
use ferrybox::{
    AsyncSqliteConnection, BoxError, Context, Database, Envelope, Event, EventBus, HandlerError,
    Idempotent, InMemory, Inbox, Outbox, RetryPolicy, Service, State, Subscription,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

mod schema {
    diesel::table! {
        users (id) {
            id -> Text,
            email -> Text,
        }
    }
}
use schema::users;

/// The domain's own event. It can change freely, since nobody outside sees it.
struct Registered {
    id: Uuid,
    email: String,
}

/// The integration event: a contract with other services.
#[derive(Clone, Serialize, Deserialize, Event)]
#[event(name = "identity.user_registered", key = user_id)]
struct UserRegistered {
    user_id: Uuid,
    email: String,
}

impl From<Registered> for UserRegistered {
    fn from(event: Registered) -> Self {
        Self { user_id: event.id, email: event.email }
    }
}

async fn register(
    conn: &mut AsyncSqliteConnection,
    outbox: &Outbox,
    email: &str,
) -> Result<Envelope<UserRegistered>, BoxError> {
    let registered = Registered { id: Uuid::now_v7(), email: email.to_owned() };
    // A plain transaction that reads first could fail at once, because the relay writes too.
    conn.immediate_transaction(async |conn| {
        let row = (users::id.eq(registered.id.to_string()), users::email.eq(email));
        diesel::insert_into(users::table).values(row).execute(conn).await?;
        let event = Envelope::new(UserRegistered::from(registered)).with_tenant("acme");
        outbox.publish(conn, event.clone()).await?;
        if email.ends_with("@blocked.example") {
            return Err("its domain is blocked".into());
        }
        Ok(event)
    })
    .await
}

type Mailer = mpsc::UnboundedSender<String>;

async fn welcome(
    event: Envelope<UserRegistered>,
    context: Context,
    mailer: State<Mailer>,
) -> Result<(), HandlerError> {
    if context.attempt() == 1 {
        println!("attempt 1: the mail server is busy, so the handler fails");
        return Err("the mail server is busy".into());
    }
    let tenant = event.tenant().ok_or("a user needs a tenant")?;
    println!(
        "attempt {}: retried, and sent a welcome email to {} of {tenant}",
        context.attempt(),
        event.email
    );
    Ok(mailer.send(event.email.clone())?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("identity.sqlite").to_string_lossy().into_owned();
    let database = Database::new(&path)?;
    database.migrate().await?;
    let mut conn = AsyncSqliteConnection::establish(&path).await?;
    conn.batch_execute(
        "pragma busy_timeout = 5000; create table users (id text primary key, email text not null)",
    )
    .await?;

    let (outbox, (mailer, mut sent)) =
        (Outbox::new("identity", &database), mpsc::unbounded_channel::<String>());
    let soon = RetryPolicy::linear(std::time::Duration::from_millis(200));
    let service = Service::builder("identity", InMemory::new())
        .outbox(outbox.clone())
        .inbox(Inbox::new(&database))
        .state(mailer)
        .subscription(Subscription::new("welcome-email").on(Idempotent::new(welcome)).retry(soon))
        .start()?;

    if let Err(error) = register(&mut conn, &outbox, "spam@blocked.example").await {
        println!("rolled back the registration of spam@blocked.example ({error}): nothing is sent");
    }
    println!("registering new@acme.example");
    let event = register(&mut conn, &outbox, "new@acme.example").await?;
    let mut emails = Vec::from_iter(sent.recv().await);

    service.bus().publish(event).await?;
    service.shutdown().await?;
    emails.extend(std::iter::from_fn(|| sent.try_recv().ok()));
    println!(
        "delivered the same event again: the duplicate is {}",
        if emails.len() == 1 { "skipped" } else { "handled" }
    );
    println!("emails sent: {emails:?}");
    Ok(())
}
