//! Readable copies of the store's audit and request log rows, whose own fields are private.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::{AuditEntry, LoggedRequest};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AuditRow {
    pub created_at: String,
    pub actor: String,
    pub action: String,
    pub resource_type: String,
    pub resource_name: String,
    pub fields: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestRow {
    pub request_id: String,
    pub created_at: String,
    pub key: Option<String>,
    pub key_id: Option<String>,
    pub organization_id: Option<String>,
    pub route: Option<String>,
    pub provider: Option<String>,
    pub model: Option<String>,
    pub user: Option<String>,
    pub status: i64,
    pub reason: Option<String>,
    pub streaming: bool,
    pub input_tokens: i64,
    pub cached_tokens: i64,
    pub output_tokens: i64,
    pub cost_usd: Option<f64>,
    pub estimated: bool,
    pub duration_ms: f64,
}

impl From<AuditEntry> for AuditRow {
    fn from(entry: AuditEntry) -> Self {
        copy_fields(entry)
    }
}

impl From<LoggedRequest> for RequestRow {
    fn from(request: LoggedRequest) -> Self {
        copy_fields(request)
    }
}

fn copy_fields<T: DeserializeOwned>(row: impl Serialize) -> T {
    (serde_json::to_value(row).and_then(serde_json::from_value))
        .expect("the copy's fields are a subset of the row's")
}
