//! Whether the release build lasts: at its stated limits, with 9,000 streams, and through a soak.
//!
//! `cargo bench --bench endurance` runs it; `docs/internals/endurance.md` describes it. It needs Linux.

mod limits;
#[path = "../common/procfs.rs"]
mod procfs;
mod shapes;
mod soak;
mod streams;
#[allow(unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/support/mod.rs"]
mod support;
mod traffic;
mod vitals;

use std::num::NonZeroU64;
use std::time::Duration;

use clap::{Parser, ValueEnum};

/// Tries the gateway's endurance. Panics at what does not hold.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench endurance --")]
struct Options {
    #[arg(default_values = ["limits", "streams", "soak"])]
    trials: Vec<Trial>,
    /// How long the soak lasts
    #[arg(long, default_value = "20")]
    minutes: NonZeroU64,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Trial {
    Limits,
    Streams,
    Soak,
}

fn main() {
    // Looked for before parsing, since `cargo test` passes on flags meant for other targets.
    if !std::env::args().any(|argument| argument == "--bench") {
        return eprintln!("endurance runs only under `cargo bench`, or with `--bench`");
    }
    let options = Options::parse();
    for trial in options.trials {
        match trial {
            Trial::Limits => limits::run(),
            Trial::Streams => streams::run(),
            Trial::Soak => soak::run(Duration::from_secs(60 * options.minutes.get())),
        }
    }
}
