use std::sync::Arc;
use std::task::{self, Poll};

use futures_util::future::BoxFuture;
use tokio::sync::MutexGuard;
use tower::{Layer, Service, ServiceExt};

use crate::store::InboxTransaction;
use crate::{BoxError, Context, HandlerError, Message};

/// One call of a handler, as a Tower layer sees it.
#[derive(Clone)]
pub struct Invocation {
    pub(crate) messages: Arc<[Message]>,
    pub(crate) context: Context,
    pub(crate) transaction: Option<SharedTransaction>,
}

impl Invocation {
    /// The messages: one, unless the handler takes a batch.
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

    /// The context that the handler will get.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Its transaction, for one call of the handler itself.
    pub(crate) async fn borrow_transaction(&self) -> Result<MutexGuard<'_, Lent>, HandlerError> {
        let mut lent = self.transaction.as_ref().ok_or(ENDED)?.lock().await;
        if lent.last_call != LastCall::Clean {
            return Err(
                "a layer called the handler again in a transaction where it had failed".into()
            );
        }
        lent.last_call = LastCall::Interrupted;
        Ok(lent)
    }
}

pub(super) const ENDED: &str = "the handler's transaction has ended";

/// Shared rather than borrowed, because Tower's requests and futures must be `'static`.
pub(crate) type SharedTransaction = Arc<tokio::sync::Mutex<Lent>>;

pub(crate) struct Lent {
    pub(crate) transaction: Option<Box<dyn InboxTransaction>>,
    pub(crate) last_call: LastCall,
}

impl Lent {
    pub(crate) fn open(&mut self) -> Result<&mut dyn InboxTransaction, HandlerError> {
        Ok(&mut **self.transaction.as_mut().ok_or(ENDED)?)
    }

    /// Notes how the call ended.
    pub(crate) fn give_back<T>(
        &mut self,
        result: Result<T, HandlerError>,
    ) -> Result<T, HandlerError> {
        self.last_call = if result.is_ok() { LastCall::Clean } else { LastCall::Failed };
        result
    }
}

/// How the handler itself ended, whatever the layers around it made of that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LastCall {
    Clean,
    Failed,
    Interrupted,
}

type Call = dyn Fn(Invocation) -> BoxFuture<'static, Result<(), HandlerError>> + Send + Sync;

/// A handler as a Tower service, for layers to wrap.
#[derive(Clone)]
pub struct HandlerService(Arc<Call>);

impl HandlerService {
    pub(crate) fn new<F>(call: impl Fn(Invocation) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        Self(Arc::new(move |invocation| Box::pin(call(invocation))))
    }

    /// Has a layer that calls again after a success get that success, and no second effect.
    pub(crate) fn succeeding_once(self) -> Self {
        Self::new(move |invocation| {
            let (inner, context) = (self.clone(), invocation.context.clone());
            async move {
                let mut has_succeeded = context.has_succeeded().lock().await;
                if !*has_succeeded {
                    inner.invoke(invocation).await?;
                    *has_succeeded = true;
                }
                Ok(())
            }
        })
    }

    pub(crate) async fn invoke(&self, invocation: Invocation) -> Result<(), HandlerError> {
        (self.0)(invocation).await
    }
}

impl Service<Invocation> for HandlerService {
    type Response = ();
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<(), BoxError>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, invocation: Invocation) -> Self::Future {
        let call = (self.0)(invocation);
        Box::pin(async move { call.await.map_err(HandlerError::into_error) })
    }
}

/// A Tower layer that can wrap a handler. Any layer whose service can be cloned is one.
pub trait HandlerLayer: Send + Sync + 'static {
    #[doc(hidden)]
    fn wrap(&self, inner: HandlerService) -> HandlerService;
}

impl<L> HandlerLayer for L
where
    L: Layer<HandlerService> + Send + Sync + 'static,
    L::Service: Service<Invocation, Response = (), Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
{
    fn wrap(&self, inner: HandlerService) -> HandlerService {
        let service = self.layer(inner);
        HandlerService::new(move |invocation| {
            let service = service.clone().map_err(Into::<BoxError>::into);
            async move { Ok(service.oneshot(invocation).await?) }
        })
    }
}

opaque_debug!(Invocation, HandlerService);
