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
        output::note(&without_credentials(format!("error: {self}")));
        ExitCode::from(code)
    }
}

/// A command's verdict counts even if nobody read its output to the end.
pub(crate) fn verdict(
    printed: Result<(), Failure>,
    verdict: Option<Failure>,
) -> Result<(), Failure> {
    verdict.map_or(printed, Err)
}

pub(crate) fn report_usage(error: &clap::Error) -> ExitCode {
    let text = error.to_string();
    let safe = without_credentials(text.clone());
    if safe == text {
        error.exit();
    }
    safe.lines().for_each(output::note);
    ExitCode::from(2)
}

/// A URL that is given in the wrong place would be quoted back, with its password.
fn without_credentials(mut text: String) -> String {
    for argument in std::env::args_os().skip(1) {
        let argument = argument.to_string_lossy();
        let value = match argument.strip_prefix("--") {
            Some(option) => option.split_once('=').map_or("", |(_, value)| value),
            None => &argument,
        };
        let has_login = value.rsplit_once('@').is_some_and(|(login, _)| login.contains(':'));
        if has_login || value.contains("password=") {
            let quoted = format!("{value:?}");
            text = text.replace(&quoted, "(a URL)").replace(value, "(a URL)");
        }
    }
    text
}
