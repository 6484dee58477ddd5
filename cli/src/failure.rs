/// Why a command did not succeed. Each has its exit code.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Ferrybox(#[from] ferrybox::Error),
    #[error("could not {0}: {1}")]
    Io(String, #[source] std::io::Error),
    #[error("{0}")]
    Input(String),
    #[error("{0}")]
    NotFound(String),
    #[error("something needs attention")]
    NeedsAttention,
}

impl Failure {
    pub(crate) fn io(attempted: impl Into<String>) -> impl FnOnce(std::io::Error) -> Self {
        |cause| Self::Io(attempted.into(), cause)
    }
}

/// A command's verdict counts even if nobody read its output to the end.
pub(crate) fn verdict(
    printed: Result<(), Failure>,
    verdict: Option<Failure>,
) -> Result<(), Failure> {
    verdict.map_or(printed, Err)
}
