//! Rate limits, concurrency, credits and budgets, which are all one mechanism: reserve on every
//! meter that applies, all or none, before the work; settle on every ending.

mod limiter;
mod memory;
mod period;
mod redis;
mod reservation;
mod settings;
#[cfg(test)]
mod tests;
mod worst_case;

pub use limiter::Limiter;
pub use memory::{BudgetState, CreditBalance, MemoryLimiter, StoredSpend};
pub use period::{Period, Spend};
pub use redis::{ClusterSettings, FlushRequest, LimitSubject, RedisLimiter, RedisUrl};
pub use reservation::{
    Holds, Level, Limit, LimitCheck, LimitDecision, LimitStatus, ReservationRequest, Settlement,
    Shortfall, WindowName,
};
pub use settings::{Budget, Credits, Limits, Mode, RateLimit, Refill};
pub use worst_case::{BudgetFit, WorstCase};

/// Stands for the users, tags or models past the limit on their number.
pub const OTHER: &str = "other";
/// Counted apart, for a key in a period.
pub const MAX_USERS: usize = 10_000;
