//! What the gateway costs: beside nginx doing the least that a keyed proxy can do, and beside
//! itself as its features are turned on.
//!
//! `cargo bench --bench versus_nginx` runs it; `docs/internals/benchmark.md` describes the method.

mod admin;
mod agent_request;
mod anthropic;
mod client;
mod closed_loop;
mod comparison;
mod contender;
mod embedding;
mod evidence;
mod exchange;
mod flood;
mod machine;
mod many_keys;
mod measure;
mod mock;
mod pages;
mod peer;
mod process;
mod proxy;
mod report;
mod saturation;
mod seed;
mod slow_streams;
mod store;
mod usage_report;
mod wire;
mod workload;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use crate::comparison::{COMPARISONS, Comparison};
use crate::machine::Machine;
use crate::report::Report;
use crate::seed::Seeds;
use crate::workload::Workload;

/// Measures the gateway. Exits with 1 on a wrong answer or a missed target.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench versus_nginx --")]
struct Options {
    /// The comparisons to run [default: all but those of peers]
    #[arg(value_parser = comparison_names())]
    comparisons: Vec<String>,
    /// Run only this workload; may be repeated
    #[arg(long = "workload", value_name = "NAME")]
    workloads: Vec<Workload>,
    /// Put each comparison's baseline on both sides, to see the noise
    #[arg(long)]
    noise: bool,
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

fn comparison_names() -> PossibleValuesParser {
    PossibleValuesParser::new(COMPARISONS.iter().map(|comparison| comparison.name))
}

impl Options {
    fn comparisons(&self) -> Vec<Comparison> {
        let is_named = |name| self.comparisons.iter().any(|named| named == name);
        (COMPARISONS.iter())
            .filter(|it| {
                is_named(it.name) || self.comparisons.is_empty() && it.challenger.peer().is_none()
            })
            .filter(|it| !self.workloads(it).is_empty())
            .map(|&it| if self.noise { it.against_itself() } else { it })
            .collect()
    }

    fn workloads(&self, comparison: &Comparison) -> Vec<Workload> {
        let mut all = comparison.workloads.to_vec();
        all.retain(|workload| self.workloads.is_empty() || self.workloads.contains(workload));
        all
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
    let comparisons = options.comparisons();
    ensure!(
        !comparisons.is_empty(),
        "no comparison that was named has such a workload"
    );
    let machine = Machine::prepare(&options.gateway)?;
    println!(
        "{}\nMedians of {} rounds.",
        machine.describe()?,
        options.rounds
    );

    let mut misses = Vec::new();
    for comparison in comparisons {
        let report = compare(comparison, options, &machine).await?;
        println!("\n### {}\n\n{report}", comparison.name);
        misses.extend(report.misses());
    }
    ensure!(misses.is_empty(), "missed targets:\n{}", misses.join("\n"));
    Ok(())
}

async fn compare(comparison: Comparison, options: &Options, machine: &Machine) -> Result<Report> {
    let workloads = options.workloads(&comparison);
    let mut report = Report::new(comparison, &workloads);
    let mut seeds = Seeds::default();
    for workload in workloads {
        let rounds = if workload.runs_once() {
            1
        } else {
            options.rounds.get()
        };
        for round in 1..=rounds {
            let label = format!("{}, {workload}, round {round}", comparison.name);
            // They take turns at going first, in case that matters.
            let first = (round - 1) % 2;
            let mut contenders = [comparison.baseline, comparison.challenger];
            contenders.swap(0, first);
            let samples = workload.run(contenders, machine, &mut seeds).await;
            let mut samples = samples.context(label.clone())?;
            for (contender, sample) in contenders.iter().zip(&samples) {
                if let Some(&(measure, value)) = sample.first() {
                    let (name, value) = (contender.name, measure.show(value));
                    eprintln!("{label}, {name}: {measure} {value}");
                }
            }
            samples.swap(0, first);
            report.record(workload, samples);
        }
    }
    Ok(report)
}
