//! Rate limits, concurrency, credits and budgets, which are all one mechanism: reserve on every
//! meter that applies, all or none, before the work; settle on every ending.

mod claim;
mod memory;
mod period;
mod redis;
mod settings;
#[cfg(test)]
mod tests;
mod worst_case;

pub use claim::{
    Ask, Claim, Decision, Holder, Holds, Meter, Meters, Reading, Settlement, Shortfall, WindowName,
};
pub use memory::{Balance, BudgetState, MemoryMeters, PastSpend};
pub use period::{Period, Spend};
pub use redis::{ClusterSettings, Demand, RedisMeters, RedisUrl, Subject};
pub use settings::{Budget, Credits, Limits, Mode, RateLimit, Refill};
pub use worst_case::{Fit, WorstCase};

/// Stands for the users, tags or models past the limit on their number.
pub const OTHER: &str = "other";
/// Counted apart, for a key in a period.
pub const MAX_USERS: usize = 10_000;
