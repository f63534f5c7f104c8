//! Rate limits and budgets.

mod settings;

pub use settings::{Budget, Limits};
