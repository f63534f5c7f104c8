//! The command line, a file to a command. Results go to stdout, and all else to stderr.

mod admin_client;
mod check;
mod explain;
mod genkey;
mod health;
mod init;
mod keys;
mod providers;
mod routes;
mod run;
mod store;
mod table;
mod usage;

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{Config, ConfigSource};
use crate::http_client::{Connector, TrustedRoots};
use crate::pipeline::OwnErrands;
use crate::routing::RoutingError;
use crate::state::AppState;
use crate::telemetry::log;

const DEFAULT_CONFIG: &str = "config.yaml";

/// One binary between a team's programs and its LLM providers.
#[derive(Parser)]
#[command(name = "llm-gateway", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve. With no config named and none at ./config.yaml, write one first.
    Run(run::Run),
    /// Write a config with a fresh key.
    Init(init::Init),
    /// Print a fresh key.
    Genkey(genkey::Genkey),
    /// Validate a config without serving.
    Check(check::Check),
    /// Say what would happen to a request, and why.
    Explain(explain::Explain),
    /// Measure the routes against labelled prompts.
    #[command(subcommand)]
    Routes(routes::Routes),
    /// Mint and manage keys, through the admin API.
    Keys(Box<keys::Keys>),
    /// Show what was used and spent, through the admin API.
    Usage(usage::Usage),
    /// List the providers, and check their keys.
    #[command(subcommand)]
    Providers(providers::Providers),
    /// Back the store up, or change its master key.
    #[command(subcommand)]
    Store(store::Store),
    /// Exit with 0 if a gateway is ready.
    Health(health::Health),
    /// Print a completion script for a shell.
    Completions { shell: clap_complete::Shell },
    /// Print the version.
    Version,
}

#[derive(Args)]
struct ConfigArgument {
    /// The config file [default: $LLM_GATEWAY_CONFIG, then ./config.yaml]
    config: Option<PathBuf>,
}

impl ConfigArgument {
    fn named(&self) -> Option<PathBuf> {
        let variable = std::env::var_os("LLM_GATEWAY_CONFIG").filter(|path| !path.is_empty());
        self.config.clone().or(variable.map(PathBuf::from))
    }

    fn path(&self) -> PathBuf {
        self.named().unwrap_or(DEFAULT_CONFIG.into())
    }
}

/// For the commands whose positional argument is something else.
#[derive(Args)]
struct ConfigOption {
    /// The config file [default: $LLM_GATEWAY_CONFIG, then ./config.yaml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ConfigOption {
    fn load(&self) -> anyhow::Result<Config> {
        Ok(ConfigSource::new(self.argument().path(), None)
            .load()?
            .config)
    }

    fn load_if_present(&self) -> anyhow::Result<Option<Config>> {
        let argument = self.argument();
        let is_present = argument.named().is_some() || argument.path().exists();
        is_present.then(|| self.load()).transpose()
    }

    fn argument(&self) -> ConfigArgument {
        let config = self.config.clone();
        ConfigArgument { config }
    }
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(command) => command.execute(),
        Command::Init(command) => command.execute(),
        Command::Genkey(command) => command.execute(),
        Command::Check(command) => command.execute(),
        Command::Explain(command) => command.execute(),
        Command::Routes(command) => command.execute(),
        Command::Keys(command) => command.execute(),
        Command::Usage(command) => command.execute(),
        Command::Providers(command) => command.execute(),
        Command::Store(command) => command.execute(),
        Command::Health(command) => command.execute(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "llm-gateway", &mut script);
            print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Version => print(Cli::command().render_version().trim_end()),
    };
    log::flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Unlike `println!`, this does not panic when the reader has gone.
fn print(result: impl std::fmt::Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{result}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn note(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Runs the requests of a command that is not the server.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A look-up of a name may still be hanging.
    runtime.shutdown_background();
    outcome
}

/// The gateway of `config`, with its routes ready as far as they can be made so.
async fn onlooker(config: Config) -> anyhow::Result<(&'static AppState, Result<(), RoutingError>)> {
    let gateway = crate::state::start_read_only(config).await?;
    let view = gateway.snapshot();
    view.providers.await_first_checks().await;
    let readiness = match &view.router {
        Some(router) => router.prepare(&OwnErrands::of_the_system(gateway)).await,
        None => Ok(()),
    };
    Ok((gateway, readiness))
}

/// The first line of stdin. A person at a terminal is asked only if there is a `question`. Without
/// one the secret is optional, and a pipe that stays silent, as under cron or ssh, is given up on.
fn read_secret(question: Option<&str>) -> anyhow::Result<Option<String>> {
    const PATIENCE: Duration = Duration::from_secs(2);
    match (io::stdin().is_terminal(), question) {
        (true, None) => return Ok(None),
        (true, Some(question)) => note(format_args!("{question}:")),
        (false, None) if !stdin_stirs_within(PATIENCE) => {
            let seconds = PATIENCE.as_secs();
            note(format_args!(
                "note: nothing came on stdin in {seconds} s, so going on without it"
            ));
            return Ok(None);
        }
        (false, _) => {}
    }
    let mut line = String::new();
    (io::stdin().lock().take(1 << 16).read_line(&mut line)).context("can't read stdin")?;
    let secret = line.trim_start_matches('\u{FEFF}').trim();
    Ok((!secret.is_empty()).then(|| secret.to_owned()))
}

/// Whether input, or its end, arrives in time. If not, stdin stays locked by the waiting thread.
fn stdin_stirs_within(patience: Duration) -> bool {
    let (stirred, waiting) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let _ = io::stdin().lock().fill_buf();
        stirred.send(())
    });
    waiting.recv_timeout(patience).is_ok()
}

fn connector(ca_file: Option<PathBuf>) -> anyhow::Result<Connector> {
    let trust = ca_file.map(|path| {
        let pem = std::fs::read(&path).with_context(|| path.display().to_string())?;
        TrustedRoots::from_pem(&pem).map_err(|flaw| anyhow!("{} {flaw}", path.display()))
    });
    Ok(Connector::new(trust.transpose()?))
}
