//! A row of a usage report.

use serde::Deserialize;

use super::figures::{Count, Dollars, Milliseconds, Time, percent};
use super::page::{Detour, link};
use super::visit::Visit;

pub const API: &str = "/api/v1/ai/usage";

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sums {
    pub day: Option<Time>,
    pub hour: Option<Time>,
    pub key: Option<String>,
    pub key_id: Option<String>,
    pub model: Option<String>,
    provider: Option<String>,
    organization: Option<String>,
    user: Option<String>,
    pub requests: Count,
    pub errors: Count,
    pub input_tokens: Count,
    pub output_tokens: Count,
    pub cost_usd: Dollars,
    pub latency_p50_ms: Milliseconds,
    pub latency_p95_ms: Milliseconds,
    pub estimated_requests: Count,
    pub unpriced_requests: Count,
}

impl Sums {
    pub fn label(&self, group: &str) -> String {
        let label = match group {
            "day" => self.day.map(|it| it.as_in("%a %-d %b %Y")),
            "hour" => self.hour.map(|it| it.as_in("%-d %b %Y, %H:%M")),
            "key" => self.key.clone(),
            "model" => self.model.clone(),
            "provider" => self.provider.clone(),
            "organization" => self.organization.clone(),
            _ => self.user.clone(),
        };
        label.unwrap_or_else(|| format!("No {group}"))
    }

    pub fn error_rate(&self) -> String {
        percent(self.errors.0 as f64 / self.requests.0.max(1) as f64)
    }
}

impl Visit {
    pub async fn sums(&self, query: &[(&str, &str)]) -> Result<Vec<Sums>, Detour> {
        self.get(&link(API, query.iter().copied())).await
    }

    pub async fn total(&self, query: &[(&str, &str)]) -> Result<Sums, Detour> {
        Ok(self.sums(query).await?.pop().unwrap_or_default())
    }
}
