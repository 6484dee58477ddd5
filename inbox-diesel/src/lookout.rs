//! Finds which queues have waiting messages. Handlers that ask at the same time share one query.

use ferrybox_core::Error;
use ferrybox_core::internal::QueueId;
use ferrybox_diesel::Database;
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::sql::admission::with_waiting;

/// Each may be about a whole batch, and a statement should stay small.
const QUESTIONS_IN_QUERY: usize = 32;

type Answer = Result<Vec<QueueId>, Error>;
type Question = (Vec<QueueId>, oneshot::Sender<Answer>);

/// There is at most one open question for each handler slot.
pub(crate) struct Lookout {
    ask: mpsc::UnboundedSender<Question>,
    questions: Mutex<mpsc::UnboundedReceiver<Question>>,
}

impl Lookout {
    pub(crate) fn new() -> Self {
        let (ask, questions) = mpsc::unbounded_channel();
        Self { ask, questions: Mutex::new(questions) }
    }

    /// The answer comes from a query that starts after this call. Safe to cancel.
    pub(crate) async fn with_waiting(&self, database: &Database, queues: &[QueueId]) -> Answer {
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
    let asked = questions.iter().flat_map(|(queues, _)| queues).copied().collect();
    let found = with_waiting(database, asked).await;
    for (mut queues, reply) in questions {
        let _ = reply.send(found.as_ref().map_err(Error::clone).map(|found| {
            queues.retain(|queue| found.contains(queue));
            queues
        }));
    }
}
