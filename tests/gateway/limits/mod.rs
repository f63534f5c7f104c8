pub mod attribution;
pub mod budgets;
pub mod concurrent_requests;
pub mod output_caps;
pub mod periods;
pub mod rate_limits;
