//! Helpers shared by the unit tests.

mod fuzz;

use proptest::test_runner::{Config, RngSeed};

pub use fuzz::fuzz;

/// A proptest config with a fixed seed, so that every run uses the same cases.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
