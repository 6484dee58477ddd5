use std::process::ExitCode;

use ferrybox::ErrorKind;

use crate::output;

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

    pub(crate) fn report(&self) -> ExitCode {
        let code = match self {
            // Whoever was reading, such as `head`, has had enough.
            Self::Io(_, cause) if cause.kind() == std::io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Ferrybox(error)
                if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Setup) =>
            {
                2
            }
            Self::Ferrybox(_) | Self::Io(..) => 1,
            Self::Input(_) => 2,
            Self::NotFound(_) => 3,
            Self::NeedsAttention => 4,
        };
        output::note(&format!("error: {self}"));
        ExitCode::from(code)
    }
}
