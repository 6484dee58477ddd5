use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Backoff, LoopHealth, LoopState, Observer};
use crate::panics::describe_panic;
use crate::{Error, ErrorKind};

/// How long a loop gets to mend a lone fault, such as an idle connection that was closed, before
/// health shows it.
const GRACE: Duration = Duration::from_secs(1);
/// A fault this soon after another is not a lone one.
const RECENT: Duration = Duration::from_secs(10);

/// When a loop stops. Each stage drains while the later ones still run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Loops that run handlers.
    Consumers,
    /// Loops that send, which includes what the last handlers published.
    Senders,
    /// Loops that hold leases.
    Support,
}

#[derive(Default)]
struct StageControl {
    stop: CancellationToken,
    abort: CancellationToken,
    tasks: TaskTracker,
}

struct Inner {
    stages: [StageControl; 3],
    health: watch::Sender<Vec<LoopHealth>>,
    fatal: OnceLock<Error>,
    give_up_after: Option<Duration>,
    observer: Observer,
}

/// Runs a service's background loops, restarts them after passing faults, and stops them in order.
#[derive(Clone)]
pub struct Supervisor(Arc<Inner>);

impl Supervisor {
    /// A supervisor with no loops.
    pub fn new(observer: Observer, give_up_after: Option<Duration>) -> Self {
        let (stages, health, fatal) = Default::default();
        Self(Arc::new(Inner { stages, health, fatal, give_up_after, observer }))
    }

    fn stage(&self, stage: Stage) -> &StageControl {
        &self.0.stages[stage as usize]
    }

    /// Runs `run` until it returns `Ok`. After a transient error it is run again, with back-off;
    /// any other error, or a panic, stops the service.
    pub fn spawn<F>(
        &self,
        name: String,
        stage: Stage,
        run: impl Fn(LoopHandle) -> F + Send + 'static,
    ) where
        F: Future<Output = Result<(), Error>> + Send,
    {
        self.spawn_once(name, stage, async move |handle| {
            let mut backoff = Backoff::default();
            while !handle.is_stopping() {
                let started = Instant::now();
                match run(handle.clone()).await {
                    Err(error) if error.is_transient() => handle.down(&error),
                    ended => return ended,
                }
                if started.elapsed() > Duration::from_secs(5) {
                    backoff.reset();
                }
                handle.sleep(backoff.next_wait()).await;
            }
            Ok(())
        });
    }

    /// Runs a loop that gets over passing faults by itself. Any error stops the service.
    pub fn spawn_once<F>(&self, name: String, stage: Stage, run: impl FnOnce(LoopHandle) -> F)
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let handle = self.register(name, stage);
        let abort = self.stage(stage).abort.clone();
        let work = AssertUnwindSafe(run(handle.clone())).catch_unwind();
        self.stage(stage).tasks.spawn(async move {
            match abort.run_until_cancelled(work).await {
                Some(Ok(Ok(()))) => handle.set(LoopState::Stopped, None),
                Some(Ok(Err(error))) => handle.fail(error),
                Some(Err(panic)) => {
                    let attempted = format!("run the loop {}", handle.name);
                    handle.fail(Error::new(
                        ErrorKind::Setup,
                        attempted,
                        format!("it {}", describe_panic(&*panic)),
                    ));
                }
                None => handle.set(LoopState::Stopped, None),
            }
        });
    }

    /// A handle for a loop that the caller runs itself.
    pub fn register(&self, name: String, stage: Stage) -> LoopHandle {
        let mut index = 0;
        self.0.health.send_modify(|loops| {
            index = loops.len();
            let (state, since) = (LoopState::Starting, Timestamp::now());
            loops.push(LoopHealth { name: name.clone(), state, since, cause: None });
        });
        LoopHandle {
            supervisor: self.clone(),
            name: name.into(),
            index,
            stage,
            is_up: Arc::default(),
            last_fault: Arc::default(),
        }
    }

    /// Cancelled when the service is asked to stop, or meets a fatal error.
    pub(crate) fn shutdown_token(&self) -> &CancellationToken {
        &self.stage(Stage::Consumers).stop
    }

    pub(crate) fn health(&self) -> watch::Receiver<Vec<LoopHealth>> {
        self.0.health.subscribe()
    }

    pub(crate) fn fatal_error(&self) -> Option<Error> {
        self.0.fatal.get().cloned()
    }

    /// Stops each stage in turn. Handlers get the whole time but for a reserve, in which the later
    /// stages remove what was confirmed and give up their leases.
    pub(crate) async fn stop(&self, deadline: Duration) {
        let end = Instant::now() + deadline;
        let reserve = (deadline / 10).min(Duration::from_secs(1));
        for (stage, cut_off) in self.0.stages.iter().zip([end - 2 * reserve, end - reserve, end]) {
            stage.stop.cancel();
            stage.tasks.close();
            if tokio::time::timeout_at(cut_off, stage.tasks.wait()).await.is_err() {
                tracing::warn!(loops = stage.tasks.len(), "cut off at the shutdown deadline");
                stage.abort.cancel();
                let _ = tokio::time::timeout_at(end, stage.tasks.wait()).await;
            }
        }
    }

    /// Ends every loop at once, as a crash would.
    pub(crate) fn abort(&self) {
        self.0.stages.iter().for_each(|stage| stage.abort.cancel());
        self.shutdown_token().cancel();
    }
}

/// A loop's line to its supervisor.
#[derive(Clone)]
pub struct LoopHandle {
    supervisor: Supervisor,
    name: Arc<str>,
    index: usize,
    stage: Stage,
    is_up: Arc<AtomicBool>,
    last_fault: Arc<Mutex<Option<Instant>>>,
}

impl LoopHandle {
    /// Says that the loop works. It is cheap to call often.
    pub fn up(&self) {
        if !self.is_up.load(Ordering::Relaxed) {
            self.set(LoopState::Running, None);
        }
    }

    /// Says that the service can do without what the loop has failed to do, if anything.
    pub fn up_despite(&self, fault: Option<&Error>) {
        self.set(LoopState::Running, fault.map(Error::to_string));
    }

    /// Says that the loop met a passing fault. Once it has been down for too long, that is fatal.
    pub fn down(&self, error: &Error) {
        let before = self.last_fault.lock().replace(Instant::now());
        let was_up = self.is_up.swap(false, Ordering::Relaxed);
        if !was_up || before.is_some_and(|before| before.elapsed() < RECENT) {
            return self.show_down(error);
        }
        tracing::info!(name = &*self.name, %error, "loop met a fault");
        let (handle, error) = (self.clone(), error.clone());
        tokio::spawn(async move {
            handle.sleep(GRACE).await;
            let state = handle.supervisor.0.health.borrow()[handle.index].state;
            let is_mended = handle.is_up.load(Ordering::Relaxed);
            if state == LoopState::Running && !is_mended && !handle.is_stopping() {
                handle.show_down(&error);
            }
        });
    }

    fn show_down(&self, error: &Error) {
        self.set(LoopState::Down, Some(error.to_string()));
        let since = self.supervisor.0.health.borrow()[self.index].since;
        let down_for = Timestamp::now().duration_since(since).unsigned_abs();
        if let Some(limit) = self.supervisor.0.give_up_after.filter(|limit| down_for >= *limit) {
            let attempted = format!("bring {} back within {limit:?}", self.name);
            self.fail(Error::new(error.kind(), attempted, error.clone()));
        }
    }

    /// Whether the loop should finish its work in flight and return.
    pub fn is_stopping(&self) -> bool {
        self.supervisor.stage(self.stage).stop.is_cancelled()
    }

    /// Completes once [`is_stopping`](Self::is_stopping).
    pub async fn stopping(&self) {
        self.supervisor.stage(self.stage).stop.cancelled().await;
    }

    /// Sleeps, but no longer than until the loop should stop.
    pub async fn sleep(&self, duration: Duration) {
        let _ = tokio::time::timeout(duration, self.stopping()).await;
    }

    fn fail(&self, error: Error) {
        self.set(LoopState::Failed, Some(error.to_string()));
        if self.supervisor.0.fatal.set(error.clone()).is_ok() {
            self.supervisor.0.observer.fatal_error(&error);
        }
        self.supervisor.shutdown_token().cancel();
    }

    fn set(&self, state: LoopState, cause: Option<String>) {
        let mut before = state;
        self.supervisor.0.health.send_modify(|loops| {
            let health = &mut loops[self.index];
            before = health.state;
            if before == LoopState::Failed {
                return;
            }
            if before != state {
                (health.state, health.since) = (state, Timestamp::now());
            }
            health.cause.clone_from(&cause);
            self.is_up.store(state == LoopState::Running, Ordering::Relaxed);
        });
        let (name, cause) = (&*self.name, cause.as_deref());
        match (before, state) {
            _ if before == state => {}
            (_, LoopState::Failed) => tracing::error!(name, cause, "loop failed"),
            (_, LoopState::Down) => tracing::warn!(name, cause, "loop is down"),
            (LoopState::Down, LoopState::Running) => tracing::info!(name, "loop is back"),
            _ => {}
        }
    }
}

opaque_debug!(Supervisor, LoopHandle);
