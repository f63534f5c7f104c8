//! A name from the file's `models`, which stands for several targets.

use std::sync::Arc;

use super::balance::Turn;

pub struct ModelGroup {
    pub name: Arc<str>,
    /// They share the load.
    pub targets: Vec<WeightedTarget>,
    /// Names to try in order, when every target has failed.
    pub fallbacks: Vec<String>,
    pub max_attempts: Option<usize>,
    pub turn: Turn,
}

pub struct WeightedTarget {
    /// One of the file's.
    pub provider: Arc<str>,
    pub model: String,
    pub weight: u32,
}
