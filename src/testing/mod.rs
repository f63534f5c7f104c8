//! What the unit tests share.

mod fuzz;

use proptest::test_runner::{Config, RngSeed};

pub use fuzz::fuzz;

/// Property tests take the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
