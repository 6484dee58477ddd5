//! Says why the command ends, and with which code.

use std::process::ExitCode;

use ferrybox::ErrorKind;

use crate::{Failure, output};

pub(crate) fn report(failure: &Failure) -> ExitCode {
    let code = match failure {
        // Whoever was reading, such as `head`, has had enough.
        Failure::Io(_, cause) if cause.kind() == std::io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Failure::Ferrybox(error)
            if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Setup) =>
        {
            2
        }
        Failure::Ferrybox(_) | Failure::Io(..) => 1,
        Failure::Input(_) => 2,
        Failure::NotFound(_) => 3,
        Failure::NeedsAttention => 4,
    };
    output::note(&without_credentials(format!("error: {failure}")));
    ExitCode::from(code)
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
