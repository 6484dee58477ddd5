use std::fmt::Display;
use std::panic::Location;

use ferrybox_core::internal::Instance;
use ferrybox_core::saga::{SagaId, SagaState, read_state};
use ferrybox_diesel::internal::sagas;

use super::{TestKit, must};

impl TestKit {
    /// The state of an instance with no tenant. `None` before its start and after its end.
    pub async fn saga_state<S: SagaState>(&self, saga: &str, id: impl Display) -> Option<S> {
        self.saga_state_of(SagaId::of(saga, None, id)).await
    }

    /// Like [`saga_state`](Self::saga_state), for any tenant's.
    pub async fn saga_state_of<S: SagaState>(&self, instance: SagaId) -> Option<S> {
        let found = must(sagas::read(&self.database, instance).await);
        let open = found.filter(|one| one.has_started() && !one.has_ended());
        open.map(|one| must(read_state(&one.state)))
    }

    /// Asserts that an instance with no tenant is in the state with this label, or is `done`,
    /// `aborted` or `unstarted`.
    #[track_caller]
    pub fn assert_saga(
        &self,
        saga: &str,
        id: impl Display,
        label: &str,
    ) -> impl Future<Output = ()> {
        let caller = Location::caller();
        async move {
            let found = must(sagas::read(&self.database, SagaId::of(saga, None, &id)).await);
            let status = found.as_ref().map_or(Instance::UNSTARTED, |one| &one.status);
            assert!(
                status == label,
                "expected {saga} {id} to be {label}, at {caller}, and it is {status}\n{}",
                self.record
            );
        }
    }
}
