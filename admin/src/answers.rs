//! A broker's latest answers, so that a page which asks again and again does not wait for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const ASKED_AGAIN_AFTER: Duration = Duration::from_secs(3);
const SHOWN_FOR: Duration = Duration::from_secs(20);

/// By question: when it was last asked, and its last answer. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Answers<T>(Arc<Mutex<HashMap<String, (Instant, T)>>>);

impl<T: Clone + Default + Send + 'static> Answers<T> {
    /// A recent answer, while `ask` gets the next; or else its own.
    pub(crate) async fn get(
        &self,
        question: &str,
        ask: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let known = self.0.lock().get(question).cloned();
        let known = known.filter(|(asked, _)| asked.elapsed() < SHOWN_FOR);
        match &known {
            Some((asked, answer)) if asked.elapsed() < ASKED_AGAIN_AFTER => return answer.clone(),
            Some((_, answer)) => self.note(question, answer.clone()),
            None => {}
        }
        let (answers, question) = (self.clone(), question.to_owned());
        let asking = tokio::spawn(async move {
            let answer = ask.await;
            answers.note(&question, answer.clone());
            answer
        });
        match known {
            Some((_, answer)) => answer,
            None => asking.await.unwrap_or_default(),
        }
    }

    fn note(&self, question: &str, answer: T) {
        self.0.lock().insert(question.to_owned(), (Instant::now(), answer));
    }
}
