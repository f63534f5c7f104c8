//! What the gateway costs, as ratios to nginx doing the least that a keyed proxy can do.
//!
//! `cargo bench --bench versus_nginx` runs it; `docs/benchmark.md` describes the method.

mod agent_request;
mod client;
mod closed_loop;
mod contender;
mod exchange;
mod machine;
mod measure;
mod mock;
mod process;
mod proxy;
mod report;
mod slow_streams;
mod wire;
mod workload;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};

use crate::contender::{CONTENDERS, Contender, NGINX};
use crate::machine::Machine;
use crate::report::Report;
use crate::workload::Workload;

/// Compares the gateway with nginx. Exits with 1 on a wrong answer or a missed target.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench versus_nginx --")]
struct Options {
    /// The workloads to run [default: all]
    workloads: Vec<Workload>,
    /// Run only this contender beside nginx
    #[arg(long, value_name = "NAME", value_parser = contender_names())]
    contender: Option<String>,
    /// How often each contender runs each workload
    #[arg(long, value_name = "N", default_value = "5")]
    rounds: NonZeroUsize,
    /// The gateway binary to measure
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_llm-gateway"))]
    gateway: PathBuf,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn contender_names() -> PossibleValuesParser {
    PossibleValuesParser::new(CONTENDERS.iter().map(|contender| contender.name))
}

impl Options {
    fn workloads(&self) -> Vec<Workload> {
        let mut all = Workload::value_variants().to_vec();
        all.retain(|workload| self.workloads.is_empty() || self.workloads.contains(workload));
        all
    }

    fn contenders(&self) -> Vec<&'static Contender> {
        let chosen = |name| self.contender.as_deref().is_none_or(|only| only == name);
        CONTENDERS
            .iter()
            .filter(|contender| contender.name == NGINX.name || chosen(contender.name))
            .collect()
    }
}

// One thread, since the load generator and the mock provider share one core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // Looked for before parsing, since `cargo test` passes on flags meant for other targets.
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("versus_nginx runs only under `cargo bench`, or with `--bench`");
        return ExitCode::SUCCESS;
    }
    match run(&Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: &Options) -> Result<()> {
    let machine = Machine::prepare(&options.gateway)?;
    let mut contenders = options.contenders();
    let mut report = Report::new(&contenders);

    for workload in options.workloads() {
        for round in 1..=options.rounds.get() {
            let label = format!("{workload}, round {round}");
            let samples = workload
                .run(&contenders, &machine)
                .await
                .context(label.clone())?;
            for (contender, sample) in contenders.iter().zip(samples) {
                let (measure, value) = sample[0];
                eprintln!(
                    "{label}, {}: {measure} {}",
                    contender.name,
                    measure.show(value)
                );
                report.record(workload, contender, sample);
            }
            // Take turns at going first, in case that matters.
            contenders.rotate_left(1);
        }
    }

    println!("\n{}", machine.describe()?);
    println!("Medians of {} rounds.\n\n{report}", options.rounds);
    let misses = report.misses();
    ensure!(misses.is_empty(), "missed targets:\n{}", misses.join("\n"));
    Ok(())
}
