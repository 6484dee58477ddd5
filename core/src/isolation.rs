/// The isolation level of a handler's transaction on PostgreSQL and MySQL. On SQLite every
/// transaction is serializable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it began.
    #[default]
    ReadCommitted,
    /// The whole transaction sees one snapshot.
    RepeatableRead,
    /// As if no other serializable transaction ran beside it.
    Serializable,
}
