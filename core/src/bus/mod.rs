mod caller;
mod direct;
mod replies;

pub(crate) use caller::Caller;
pub use direct::Bus;
