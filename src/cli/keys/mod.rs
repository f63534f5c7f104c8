//! `llm-gateway keys`

mod create;

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::admin_client::{AdminClient, dollars, text};
use super::{note, print, table};
use crate::limits::{Budget, RateLimit};
use crate::types::UnixMicros;

const KEYS: &str = "/ai/virtual-keys";

#[derive(Args)]
pub struct Keys {
    #[command(subcommand)]
    action: Action,
    /// An organization's id
    #[arg(long, global = true, value_name = "ID")]
    organization: Option<String>,
    #[command(flatten)]
    client: AdminClient,
}

#[derive(Subcommand)]
enum Action {
    /// Mint a key. Its secret is shown this once.
    Create(Box<create::Create>),
    /// List the keys of the store and of the config.
    List {
        /// A part of the name
        #[arg(long)]
        search: Option<String>,
    },
    /// Show a key's rules, limits and spend.
    Show(Which),
    /// Refuse a key until it is enabled again, and end its streams.
    Disable(Which),
    /// Let a disabled key work again.
    Enable(Which),
    /// Give a key a new secret. Its spend and counters stay.
    Rotate {
        #[command(flatten)]
        which: Which,
        /// For how long the old secret still works
        #[arg(long, value_name = "N", default_value_t = 0)]
        grace_seconds: u64,
    },
    /// Delete a key for good, and end its streams. Its history stays.
    Revoke(Which),
}

#[derive(Args)]
struct Which {
    /// Its name or id
    key: String,
}

impl Keys {
    pub fn execute(self) -> anyhow::Result<()> {
        let (client, organization) = (&self.client, self.organization.as_deref());
        let path = |which: Which| {
            anyhow::Ok(format!(
                "{KEYS}/{}",
                client.key_id(&which.key, organization)?
            ))
        };
        let switch = |which, enabled| {
            client.change(
                Method::PUT,
                &path(which)?,
                Some(&json!({"enabled": enabled})),
            )
        };
        let key = match self.action {
            Action::Create(options) => {
                client.change(Method::POST, KEYS, Some(&options.body(organization)))?
            }
            Action::List { search } => return list(client, organization, search.as_deref()),
            Action::Show(which) => client.get(&path(which)?, &[])?["data"].take(),
            Action::Disable(which) => switch(which, false)?,
            Action::Enable(which) => switch(which, true)?,
            Action::Rotate {
                which,
                grace_seconds,
            } => {
                let body = json!({"graceSeconds": grace_seconds});
                client.change(Method::POST, &(path(which)? + "/rotate"), Some(&body))?
            }
            Action::Revoke(which) => {
                let id = client.key_id(&which.key, organization)?;
                client.change(Method::DELETE, &format!("{KEYS}/{id}"), None)?;
                return match client.json {
                    true => print(json!({"id": id, "revoked": true})),
                    false => print(format_args!("Revoked {id}.")),
                };
            }
        };
        key["warning"]
            .as_str()
            .inspect(|warning| note(format_args!("warning: {warning}")));
        if client.json {
            return print(format_args!("{key:#}"));
        }
        key.get("key")
            .inspect(|_| note("Copy the key now: it is never shown again."));
        print(details(&key))
    }
}

fn list(
    client: &AdminClient,
    organization: Option<&str>,
    search: Option<&str>,
) -> anyhow::Result<()> {
    let mut keys = Vec::new();
    loop {
        let offset = keys.len().to_string();
        let parameters = [
            ("sort", Some("createdAt")),
            ("limit", Some("200")),
            ("offset", Some(&offset)),
            ("search", search),
            ("organizationId", organization),
        ];
        let mut page = client.get(KEYS, &parameters)?;
        keys.extend(serde_json::from_value::<Vec<Value>>(page["data"].take())?);
        if page["meta"]["hasMore"] != true {
            break;
        }
    }
    if client.json {
        return print(format_args!("{:#}", Value::from(keys)));
    }
    let row = |key: &Value| {
        let [name, id, masked, source] =
            ["name", "id", "maskedKey", "source"].map(|field| text(&key[field]));
        [
            name,
            id,
            masked,
            source,
            state(key).into(),
            dollars(&key["spend"]["month"]),
            text(&key["lastUsedAt"]),
        ]
    };
    let heading = [
        "NAME",
        "ID",
        "KEY",
        "SOURCE",
        "STATE",
        "THIS MONTH",
        "LAST USED",
    ];
    print(table::headed(heading, keys.iter().map(row)))
}

fn state(key: &Value) -> &'static str {
    match expiry(key) {
        _ if key["enabled"] == false => "disabled",
        Some(expiry) if expiry <= UnixMicros::now() => "expired",
        _ => "active",
    }
}

fn expiry(key: &Value) -> Option<UnixMicros> {
    UnixMicros::from_unix_ms(key["expires"].as_i64()?)
}

/// A line for each field that is set.
fn details(key: &Value) -> String {
    let field = |name: &str| key.pointer(name).filter(|value| !value.is_null()).map(text);
    let listed = |name: &str| field(name).filter(|_| key.pointer(name) != Some(&json!([])));
    let budgets: Vec<Budget> = serde_json::from_value(key["budgets"].clone()).unwrap_or_default();
    let spend = ["day", "week", "month", "total"].map(|period| dollars(&key["spend"][period]));
    let [day, week, month, total] = spend;
    let lines = [
        ("Name", field("/name")),
        ("Id", field("/id")),
        ("Key", field("/key").or(field("/maskedKey"))),
        ("State", Some(state(key).into())),
        ("Source", field("/source")),
        ("Organization", field("/organizationId")),
        ("Expires", expiry(key).map(|at| at.to_string())),
        ("Allowed models", field("/allowedModels")),
        ("Denied models", listed("/deniedModels")),
        ("Allowed routes", field("/allowedRoutes")),
        ("Allowed endpoints", field("/allowedEndpoints")),
        ("Allowed addresses", field("/allowedIps")),
        ("Requests a minute", field("/limits/requestsPerMinute")),
        ("Tokens a minute", field("/limits/tokensPerMinute")),
        ("Tokens a day", field("/limits/tokensPerDay")),
        ("Concurrent requests", field("/limits/maxConcurrent")),
        ("Credits left", field("/remaining")),
    ];
    let named = key["ratelimits"].as_array().into_iter().flatten();
    let rate_limits = (key.get("ratelimit").into_iter().chain(named))
        .map(|limit| ("Rate limit", rate_limit(limit)));
    let budgets = budgets
        .iter()
        .map(|budget| ("Budget", Some(budget.to_string())));
    let history = [
        (
            "Spent",
            Some(format!(
                "{day} today, {week} this week, {month} this month, {total} in all"
            )),
        ),
        ("Last used", field("/lastUsedAt")),
    ];
    let lines = lines
        .into_iter()
        .chain(rate_limits)
        .chain(budgets)
        .chain(history);
    table::plain(lines.filter_map(|(label, value)| Some(vec![label.to_owned(), value?])))
}

fn rate_limit(limit: &Value) -> Option<String> {
    let span = jiff::SignedDuration::from_millis(limit["duration"].as_i64()?);
    let name = limit
        .get("name")
        .map_or(RateLimit::DEFAULT_NAME.into(), text);
    Some(format!("{name}: {} in {span:#}", limit["limit"]))
}
