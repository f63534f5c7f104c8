//! `llm-gateway usage`

use clap::Args;
use serde_json::Value;

use super::admin_client::{AdminClient, dollars, text};
use super::{print, table};

const FIGURES: [(&str, &str); 8] = [
    ("requests", "REQUESTS"),
    ("errors", "ERRORS"),
    ("inputTokens", "INPUT"),
    ("cachedTokens", "CACHED"),
    ("outputTokens", "OUTPUT"),
    ("costUsd", "COST"),
    ("latencyP50Ms", "P50 MS"),
    ("latencyP95Ms", "P95 MS"),
];

#[derive(Args)]
pub struct Usage {
    /// Any of key, model, provider, organization, user, day and hour
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "key"
    )]
    group_by: Vec<String>,
    /// A date or a time, in UTC unless it says otherwise
    #[arg(long, value_name = "WHEN")]
    from: Option<String>,
    /// The same. A date includes its whole day
    #[arg(long, value_name = "WHEN")]
    to: Option<String>,
    /// Only the key with this name or id
    #[arg(long)]
    key: Option<String>,
    /// Only the organization with this id
    #[arg(long, value_name = "ID")]
    organization: Option<String>,
    #[command(flatten)]
    client: AdminClient,
}

impl Usage {
    pub fn execute(self) -> anyhow::Result<()> {
        let organization = self.organization.as_deref();
        let key = self
            .key
            .map(|key| self.client.key_id(&key, organization))
            .transpose()?;
        let group_by = self.group_by.join(",");
        let parameters = [
            ("groupBy", Some(&*group_by)),
            ("from", self.from.as_deref()),
            ("to", self.to.as_deref()),
            ("keyId", key.as_deref()),
            ("organizationId", organization),
        ];
        let rows = self.client.get("/ai/usage", &parameters)?["data"].take();
        if self.client.json {
            return print(format_args!("{rows:#}"));
        }
        let groups = || self.group_by.iter().map(|group| group.trim());
        let heading = groups()
            .map(str::to_uppercase)
            .chain(FIGURES.map(|(_, heading)| heading.into()));
        let line = |row: &Value| {
            let cell = |name| match name {
                "costUsd" => cost(row),
                _ => text(&row[name]),
            };
            groups()
                .chain(FIGURES.map(|(name, _)| name))
                .map(cell)
                .collect()
        };
        let lines = rows.as_array().into_iter().flatten().map(line);
        print(table::plain([heading.collect()].into_iter().chain(lines)))
    }
}

/// A request with no price must not look free.
fn cost(row: &Value) -> String {
    let known = dollars(&row["costUsd"]);
    match row["unpricedRequests"].as_u64() {
        Some(unpriced @ 1..) => format!("{known} + {unpriced} unpriced"),
        _ => known,
    }
}
