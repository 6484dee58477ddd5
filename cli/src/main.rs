//! The `ferrybox` command.

mod args;
mod commands;
mod exit;
mod failure;
mod input;
mod output;

use std::io::IsTerminal;
use std::process::ExitCode;

use args::{Args, Command};
use clap::Parser;
use failure::Failure;
use tracing_subscriber::EnvFilter;

fn main() -> ExitCode {
    let args = match Args::try_parse() {
        Ok(args) => args,
        Err(error) => return exit::report_usage(&error),
    };
    let is_server = matches!(args.command, Command::Relay(_) | Command::Dashboard(_));
    let level = if is_server { "warn,ferrybox=info,lapin=off" } else { "off" };
    let filter = EnvFilter::try_from_env("FERRYBOX_LOG").unwrap_or_else(|_| level.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();

    let result = tokio::runtime::Runtime::new().map_err(Failure::io("start")).and_then(|runtime| {
        let result = runtime.block_on(commands::run(args));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => exit::report(&failure),
    }
}
