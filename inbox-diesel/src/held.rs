//! Finds which queues have waiting messages. Handlers that ask at the same time share one query.

use ferrybox_core::Error;
use ferrybox_core::internal::QueueId;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Rows;
use tokio::sync::{Mutex, mpsc, oneshot};

/// Each may be about a whole batch, and SQLite limits a statement's parameters.
const QUESTIONS_IN_QUERY: usize = 32;

type Answer = Result<Vec<QueueId>, Error>;
type Question = (Vec<QueueId>, oneshot::Sender<Answer>);

/// There is at most one open question for each handler slot.
pub(crate) struct HeldQueues {
    ask: mpsc::UnboundedSender<Question>,
    questions: Mutex<mpsc::UnboundedReceiver<Question>>,
}

impl HeldQueues {
    pub(crate) fn new() -> Self {
        let (ask, questions) = mpsc::unbounded_channel();
        Self { ask, questions: Mutex::new(questions) }
    }

    /// The answer comes from a query that starts after this call. Safe to cancel.
    pub(crate) async fn among(&self, database: &Database, queues: &[QueueId]) -> Answer {
        loop {
            let (reply, mut answer) = oneshot::channel();
            let _ = self.ask.send((queues.to_vec(), reply));
            let answer = tokio::select! {
                biased;
                answer = &mut answer => answer,
                mut questions = self.questions.lock() => {
                    let mut open: Vec<_> = std::iter::from_fn(|| questions.try_recv().ok()).collect();
                    while !open.is_empty() {
                        let some = open.drain(..open.len().min(QUESTIONS_IN_QUERY)).collect();
                        answer_all(database, some).await;
                    }
                    drop(questions);
                    answer.await
                }
            };
            // There is none if the caller who took the question was cancelled.
            if let Ok(answer) = answer {
                return answer;
            }
        }
    }
}

async fn answer_all(database: &Database, questions: Vec<Question>) {
    let mut rows = Rows::new("queue");
    questions.iter().flat_map(|(queues, _)| queues).for_each(|queue| rows.push([(*queue).into()]));
    let select = database.choose(
        "select queue from {rows} where @is_held(queue)",
        "select queue from {rows} where queue in (select queue from @queues)",
    );
    let held: Answer = database
        .query_prepared(database.sql("look for waiting deliveries", select).rows(rows))
        .await;
    for (mut queues, reply) in questions {
        let _ = reply.send(held.as_ref().map_err(Error::clone).map(|held| {
            queues.retain(|queue| held.contains(queue));
            queues
        }));
    }
}
