//! Handlers of every kind, which write in the ledger what took effect.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use ferrybox::{
    BoxError, Change, Context, Database, Envelope, HandlerError, Idempotent, Missed, Outbox,
    Schedule, ServiceBuilder, State, Subscription,
};

use crate::Options;
use crate::lines::{
    Client, Doomed, Entry, Extra, FollowUp, Kind, Line, Mail, Order, Receipt, Reminder, Tick, View,
    insert,
};
use crate::words::{Version, Without, stamp};

/// One entry in this many is followed up, one fails twice, and one asks to wait.
#[derive(Clone, Copy)]
struct Rarity {
    followed: i64,
    failing: i64,
}

/// Its write commits by itself, so a crash may repeat it. It stands for an effect that no failover
/// takes back, and so goes to a file too.
async fn outside<E: Kind>(event: Envelope<E>, own: State<Database>) -> Result<(), HandlerError> {
    let values = event.line().values(E::KIND);
    let mut file = File::options().append(true).open(std::env::var("CHAOS_OUTSIDE")?)?;
    file.write_all(format!("{values}\n").as_bytes())?;
    let statement = insert("applied", &[values]);
    own.query::<()>(own.sql("write in the ledger", statement)).await?;
    Ok(())
}

async fn careless(event: Envelope<FollowUp>, own: State<Database>) -> Result<(), HandlerError> {
    outside(event, own).await?;
    tokio::time::sleep(Duration::from_millis(500)).await;
    Ok(())
}

on_each_database! {
    async fn apply(conn: &mut Conn, kind: &str, line: &Line) -> Result<(), HandlerError> {
        Ok(conn.batch_execute(&insert("applied", &[line.values(kind)])).await?)
    }

    /// Applies a line, and commits to one that follows from it.
    async fn answer<E: Kind>(conn: &mut Conn, to: &E, kind: &str) -> Result<Line, HandlerError> {
        let applied = insert("applied", &[to.line().values(E::KIND)]);
        let position = if IS_MYSQL {
            conn.batch_execute(&applied).await?;
            "select cast(last_insert_id() as signed)".to_owned()
        } else {
            applied + " returning position"
        };
        let number = number(conn, &position).await?;
        let line = Line { key: to.line().key.clone(), number, stamp: stamp() };
        conn.batch_execute(&insert("committed", &[line.values(kind)])).await?;
        Ok(line)
    }

    async fn plain<E: Kind>(event: Envelope<E>, conn: &mut Conn) -> Result<(), HandlerError> {
        apply(conn, E::KIND, event.line()).await
    }

    async fn entry(
        event: Envelope<Entry>,
        context: Context,
        outbox: State<Outbox>,
        rarity: State<Rarity>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let line = event.line();
        if event.tenant().is_some_and(|tenant| tenant.to_string() != line.tenant()) {
            return Err(HandlerError::permanent("it has another event's tenant"));
        }
        if line.stamp % rarity.followed == 0 {
            let follow_up = FollowUp { line: answer(conn, event.event(), FollowUp::KIND).await? };
            outbox.publish(conn, Envelope::new(follow_up).with_key(&line.key)).await?;
        } else {
            apply(conn, Entry::KIND, line).await?;
        }
        match (line.stamp % rarity.failing, context.attempt()) {
            (1, 1) => Err(HandlerError::retry_after(Duration::from_millis(1500), "on purpose")),
            (4, 1 | 2) => Err("on purpose".into()),
            _ => Ok(()),
        }
    }

    async fn views(events: Vec<Envelope<View>>, conn: &mut Conn) -> Result<(), HandlerError> {
        let values: Vec<_> = events.iter().map(|event| event.line().values(View::KIND)).collect();
        Ok(conn.batch_execute(&insert("applied", &values)).await?)
    }

    async fn order(command: Envelope<Order>, conn: &mut Conn) -> Result<Receipt, HandlerError> {
        Ok(Receipt { line: answer(conn, command.event(), Receipt::KIND).await? })
    }

    async fn doomed(event: Envelope<Doomed>, conn: &mut Conn) -> Result<(), HandlerError> {
        if event.line().stamp > number(conn, "select pardoned_until from switches").await? {
            return Err(HandlerError::permanent("it is not pardoned yet"));
        }
        plain(event, conn).await
    }

    async fn change(event: Envelope<Change<Line>>, conn: &mut Conn) -> Result<(), HandlerError> {
        apply(conn, "change", event.current.as_ref().ok_or("no account is deleted")?).await
    }

    async fn tick(event: Envelope<Tick>, conn: &mut Conn) -> Result<(), HandlerError> {
        let number = event.due_at().ok_or("it has no due time")?.as_second();
        apply(conn, "tick", &Line { key: "clock".to_owned(), number, stamp: 0 }).await
    }

    pub fn subscriptions(options: &Options) -> [Subscription; 5] {
        let mut entries = Subscription::new("entries").on(Idempotent::new(entry).share_commits());
        if options.version == Version::Second {
            entries = entries.on(Idempotent::new(plain::<Extra>));
        }
        if options.without == Some(Without::Order) {
            entries = entries.unordered();
        }
        let later = Subscription::new("later")
            .on(Idempotent::new(plain::<Reminder>).share_commits())
            .on(Idempotent::new(plain::<Receipt>).share_commits())
            .on(Idempotent::new(change).share_commits())
            .on(Idempotent::new(doomed))
            .on(Idempotent::new(tick))
            .schedule(Schedule::new("clock", "* * * * * *", Tick).missed(Missed::RunAll(1000)));
        let later = match options.without {
            Some(Without::Idempotent) => later.on(careless),
            _ => later.on(Idempotent::new(plain::<FollowUp>).share_commits()),
        };
        [
            entries,
            later,
            Subscription::new("views").on(Idempotent::new(views)),
            Subscription::new("orders").on(Idempotent::new(order)),
            Subscription::new("mail").on(Idempotent::new(outside::<Mail>)),
        ]
    }
}

pub fn subscribe(
    builder: ServiceBuilder,
    options: &Options,
    client: Client,
) -> Result<ServiceBuilder, BoxError> {
    let rarity = match options.rate {
        Some(_) => Rarity { followed: 31, failing: 499 },
        None => Rarity { followed: 3, failing: 7 },
    };
    let subscriptions = match client {
        Client::Postgres => postgres::subscriptions(options),
        #[cfg(feature = "mysql")]
        Client::Mysql => mysql::subscriptions(options),
        #[cfg(feature = "sqlx")]
        Client::Sqlx => sqlx::subscriptions(options),
        Client::Sqlite => sqlite::subscriptions(options),
    };
    #[cfg(feature = "tenants")]
    let subscriptions = subscriptions
        .map(|one| if options.tenants { crate::tenants::govern(one, options) } else { one });
    let builder = builder.state(rarity).state(Database::new(&options.database)?);
    Ok(subscriptions.into_iter().fold(builder, ServiceBuilder::subscription))
}
