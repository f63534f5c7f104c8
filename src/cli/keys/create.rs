//! The options of `llm-gateway keys create`.

use clap::Args;
use serde_json::{Value, json};

use crate::types::Money;
use crate::types::UnixMicros;

#[derive(Args)]
pub struct Create {
    /// Unique in its organization
    #[arg(required_unless_present = "name_option")]
    name: Option<String>,
    /// The name, given as an option
    #[arg(long = "name", value_name = "NAME", conflicts_with = "name")]
    name_option: Option<String>,
    /// Allow only these models, such as 'gpt-*'
    #[arg(long, value_name = "GLOBS", value_delimiter = ',')]
    allowed_models: Option<Vec<String>>,
    /// Refuse these models
    #[arg(long, value_name = "GLOBS", value_delimiter = ',')]
    denied_models: Option<Vec<String>>,
    /// Allow only these endpoints, such as chat,embeddings
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allowed_endpoints: Option<Vec<String>>,
    /// Allow only these addresses or ranges
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allowed_ips: Option<Vec<String>>,
    /// A hard budget in dollars: 5 in total, or 5/day, 5/week or 5/month. Can be repeated
    #[arg(long, value_name = "USD[/PERIOD]", value_parser = budget)]
    budget: Vec<Value>,
    #[arg(long, value_name = "N")]
    requests_per_minute: Option<u64>,
    #[arg(long, value_name = "N")]
    tokens_per_minute: Option<u64>,
    #[arg(long, value_name = "N")]
    tokens_per_day: Option<u64>,
    #[arg(long, value_name = "N")]
    max_concurrent: Option<u64>,
    /// How many requests it may make in all
    #[arg(long, value_name = "N")]
    credits: Option<u64>,
    /// A date or a time, in UTC unless it says otherwise
    #[arg(long, value_name = "WHEN", value_parser = UnixMicros::parse)]
    expires: Option<UnixMicros>,
}

impl Create {
    pub fn body(self, organization: Option<&str>) -> Value {
        let mut body = json!({
            "name": self.name.or(self.name_option),
            "organizationId": organization,
            "allowedModels": self.allowed_models,
            "deniedModels": self.denied_models,
            "allowedEndpoints": self.allowed_endpoints,
            "allowedIps": self.allowed_ips,
            "budgets": self.budget,
            "limits": {
                "requestsPerMinute": self.requests_per_minute,
                "tokensPerMinute": self.tokens_per_minute,
                "tokensPerDay": self.tokens_per_day,
                "maxConcurrent": self.max_concurrent,
            },
            "remaining": self.credits,
            "expires": self.expires.map(UnixMicros::unix_ms),
        });
        // The audit log names the fields that were given.
        if let Some(fields) = body.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        body
    }
}

fn budget(text: &str) -> Result<Value, &'static str> {
    let (amount, period) = text.split_once('/').unwrap_or((text, "total"));
    let usd = Money::try_from(amount.trim_start_matches('$').parse().unwrap_or(f64::NAN))?;
    (["day", "week", "month", "total"]
        .contains(&period)
        .then(|| json!({"usd": usd, "period": period})))
    .ok_or("its period must be day, week, month or total")
}
