//! One of a provider's `endpoints`: a server among several that offer the same API.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use super::Login;
use crate::http_client::HttpClient;

pub struct Endpoint {
    pub name: String,
    pub weight: u32,
    pub client: Arc<HttpClient>,
    /// The file's login, with this server's key if it has its own.
    pub login: Login,
    pub check: HealthCheck,
    pub in_flight: AtomicU32,
}

#[derive(Clone, Copy)]
pub struct HealthCheck {
    pub interval: Duration,
    pub timeout: Duration,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(30),
            timeout: Duration::from_secs(5),
        }
    }
}
