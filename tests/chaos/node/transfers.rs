//! Transfers between accounts, as sagas. Their steps are refused, die, expire and time out.
//!
//! Each handler writes its part of a transfer in `moves`, and changes the account's balance.

use std::time::Duration;

use ferrybox::saga::{Next, Saga, SagaState, Step, Turn};
use ferrybox::{
    BoxError, Context, Envelope, Event, Failed, HandlerError, Idempotent, Outbox, ServiceBuilder,
    Subscription,
};
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::lines::Client;
use crate::words::{ACCOUNTS, stamp};

const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Transfer {
    stamp: i64,
    from: i64,
    to: i64,
    cents: i64,
    /// When its instance started. A copy that comes after the ids have expired starts another.
    started: i64,
}

macro_rules! events {
    ($($event:ident ($($options:tt)*))*) => {$(
        #[derive(Serialize, Deserialize, Event)]
        #[event($($options)*)]
        struct $event(Transfer);
    )*};
}

events! {
    Asked (name = "bank.asked")
    Approved (name = "bank.approved")
    Withdraw (name = "bank.withdraw", reply = Withdrawn, refusal = String)
    Withdrawn (name = "bank.withdrawn")
    Deposit (name = "bank.deposit", reply = Deposited, refusal = String)
    Deposited (name = "bank.deposited")
    Refund (name = "bank.refund", command)
    Close (name = "bank.close", command)
    TimedOut (name = "bank.timed_out")
}

#[derive(Serialize, Deserialize, SagaState)]
#[saga(name = "bank.transfer")]
enum Stage {
    Unapproved(Transfer),
    Withdrawing(Transfer),
    Depositing(Transfer),
}

fn asked(asked: Envelope<Asked>, step: &mut Step) -> Turn<Stage> {
    let transfer = Transfer { started: stamp(), ..asked.0 };
    step.set_timer(PATIENCE, TimedOut(transfer));
    Ok(Next::To(Stage::Unapproved(transfer)))
}

fn approved(stage: Stage, _: Envelope<Approved>, step: &mut Step) -> Turn<Stage> {
    // Ids are kept so briefly here that a copy can come while the instance is still open.
    let Stage::Unapproved(transfer) = stage else { return Ok(Next::Stay) };
    step.publish(Withdraw(transfer));
    step.set_timer(PATIENCE, TimedOut(transfer));
    Ok(Next::To(Stage::Withdrawing(transfer)))
}

fn withdrawn(_: Stage, withdrawn: Envelope<Withdrawn>, step: &mut Step) -> Turn<Stage> {
    step.cancel_timer::<TimedOut>();
    step.publish(Envelope::new(Deposit(withdrawn.0)).with_expiry(PATIENCE));
    Ok(Next::To(Stage::Depositing(withdrawn.0)))
}

fn close(transfer: Transfer, step: &mut Step) -> Turn<Stage> {
    step.publish(Close(transfer));
    Ok(Next::Done)
}

fn failed<C>(stage: Stage, _: Envelope<Failed<C>>, step: &mut Step) -> Turn<Stage> {
    match stage {
        Stage::Unapproved(_) => Err(HandlerError::permanent("it has sent no command")),
        Stage::Withdrawing(transfer) => close(transfer, step),
        Stage::Depositing(transfer) => {
            step.publish(Refund(transfer));
            close(transfer, step)
        }
    }
}

fn saga() -> Saga<Stage> {
    Saga::new("transfer")
        .starts(|asked| asked.0.stamp, asked)
        .on(|approved| approved.0.stamp, approved)
        .on_reply::<Withdraw>(withdrawn)
        .on_failure::<Withdraw>(failed)
        .on_reply::<Deposit>(|_, deposited, step| close(deposited.0, step))
        .on_failure::<Deposit>(failed)
        .on_timer(|_, timer: Envelope<TimedOut>, step| close(timer.0, step))
        .after_end(|late: Envelope<Withdrawn>, step| {
            step.publish(Refund(late.0));
            Ok(())
        })
}

/// Of ten transfers, one's step is refused, one's dies, and one's takes longer than the saga waits.
fn trouble<C: ferrybox::Refusable<Refusal = String>>(
    command: &Envelope<C>,
    digit: i64,
    context: &Context,
) -> Result<(), HandlerError> {
    match (digit, context.attempt()) {
        (0, _) => Err(command.refuse("on purpose".to_owned())),
        (1, _) => Err(HandlerError::permanent("on purpose")),
        (2, 1) => Err(HandlerError::retry_after(PATIENCE + Duration::from_secs(1), "on purpose")),
        _ => Ok(()),
    }
}

on_each_database! {
    async fn book(conn: &mut Conn, transfer: Transfer, kind: &str, account: i64, cents: i64) -> Result<(), HandlerError> {
        let Transfer { stamp: transfer, started, .. } = transfer;
        Ok(conn.batch_execute(&format!(
            "insert into moves values ({transfer}, '{kind}', {cents}, {}, {started});
             update balances set cents = cents + {cents} where account = {account}",
            stamp()
        )).await?)
    }

    async fn withdraw(command: Envelope<Withdraw>, context: Context, conn: &mut Conn) -> Result<Withdrawn, HandlerError> {
        let transfer = command.0;
        book(conn, transfer, "withdrawn", transfer.from, -transfer.cents).await?;
        trouble(&command, transfer.stamp % 10, &context).map(|()| Withdrawn(transfer))
    }

    async fn deposit(command: Envelope<Deposit>, context: Context, conn: &mut Conn) -> Result<Deposited, HandlerError> {
        let transfer = command.0;
        book(conn, transfer, "deposited", transfer.to, transfer.cents).await?;
        trouble(&command, transfer.stamp / 10 % 10, &context).map(|()| Deposited(transfer))
    }

    async fn refund(command: Envelope<Refund>, conn: &mut Conn) -> Result<(), HandlerError> {
        book(conn, command.0, "refunded", command.0.from, command.0.cents).await
    }

    async fn closed(command: Envelope<Close>, conn: &mut Conn) -> Result<(), HandlerError> {
        book(conn, command.0, "closed", -1, 0).await
    }

    pub fn bank() -> Subscription {
        let bank = Subscription::new("bank").on(Idempotent::new(withdraw)).on(Idempotent::new(deposit));
        bank.on(Idempotent::new(refund)).on(Idempotent::new(closed))
    }

    /// An approval has no key, so it may come first. One transfer in ten gets none.
    pub async fn keep_asking(options: &Options, outbox: &Outbox) -> Result<(), BoxError> {
        let mut conn = Conn::establish(&options.database).await?;
        loop {
            let longest_ms = if options.rate.is_some() { 400 } else { 2000 };
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..longest_ms))).await;
            let account = || fastrand::i64(0..ACCOUNTS);
            let transfer = Transfer { stamp: stamp(), from: account(), to: account(), cents: fastrand::i64(1..1000), started: 0 };
            conn.transaction(async |conn| {
                conn.batch_execute(&format!("insert into transfers values ({}, false)", transfer.stamp)).await?;
                if transfer.stamp / 100 % 10 > 0 {
                    outbox.publish(conn, Approved(transfer)).await?;
                }
                outbox.publish(conn, Asked(transfer)).await.map_err(BoxError::from)
            })
            .await?;
        }
    }
}

pub fn subscribe(builder: ServiceBuilder, client: Client) -> ServiceBuilder {
    builder.saga(saga()).subscription(match client {
        Client::Postgres => postgres::bank(),
        Client::Mysql => mysql::bank(),
        Client::Sqlite => sqlite::bank(),
        Client::Sqlx => sqlx::bank(),
    })
}

pub async fn ask(options: Options, outbox: Outbox, client: Client) {
    loop {
        let ended = match client {
            Client::Postgres => postgres::keep_asking(&options, &outbox).await,
            Client::Mysql => mysql::keep_asking(&options, &outbox).await,
            Client::Sqlite => sqlite::keep_asking(&options, &outbox).await,
            Client::Sqlx => sqlx::keep_asking(&options, &outbox).await,
        };
        tracing::debug!(?ended, "the transfers start again");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
