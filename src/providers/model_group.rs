//! Model groups: the entries of the config's `models`, each one name for several targets.

use std::sync::Arc;

use super::balance::RoundRobin;

pub struct ModelGroup {
    pub name: Arc<str>,
    /// Requests are balanced across these by weight.
    pub targets: Vec<WeightedTarget>,
    /// Model names to try in order, when every target has failed.
    pub fallbacks: Vec<String>,
    pub max_attempts: Option<usize>,
}

pub struct WeightedTarget {
    /// The name of a provider in the config.
    pub provider: Arc<str>,
    pub model: String,
    pub weight: u32,
}

/// A model group with its round-robin position, which carries over to the next snapshot.
pub(super) struct BalancedGroup {
    pub group: Arc<ModelGroup>,
    pub round_robin: Arc<RoundRobin>,
}

impl BalancedGroup {
    pub fn new(group: &Arc<ModelGroup>, previous: Option<&Self>) -> Self {
        Self {
            group: group.clone(),
            round_robin: previous.map_or_else(Arc::default, |old| old.round_robin.clone()),
        }
    }
}
