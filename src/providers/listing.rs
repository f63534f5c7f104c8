//! Asks a provider which models it has.

use std::collections::HashSet;
use std::time::Duration;

use http::{HeaderMap, Method, Uri};
use http_body_util::{BodyExt, Limited};
use serde_json::Value;

use super::Account;
use crate::dialects::{Dialect, Format};
use crate::payload::is_model_name;

const MAX_LIST_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct ListedModel {
    pub id: String,
    pub display_name: Option<String>,
    /// Unix seconds.
    pub created: i64,
}

impl ListedModel {
    pub fn named(id: &str) -> Self {
        Self {
            id: id.to_owned(),
            display_name: None,
            created: 0,
        }
    }

    fn read(entry: &Value) -> Option<Self> {
        let id = entry["id"].as_str().or(entry["name"].as_str());
        let id = id.filter(|id| is_model_name(id))?;
        let created_at = || {
            entry["created_at"]
                .as_str()?
                .parse::<jiff::Timestamp>()
                .ok()
        };
        Some(Self {
            id: id.to_owned(),
            display_name: entry["display_name"].as_str().map(str::to_owned),
            created: (entry["created"].as_i64())
                .or_else(|| created_at().map(|at| at.as_second()))
                .unwrap_or_default(),
        })
    }
}

#[derive(Default)]
pub struct Listing {
    pub models: Vec<ListedModel>,
    /// In lower case, and also without Ollama's `:latest`.
    spellings: HashSet<String>,
}

impl Listing {
    pub fn has(&self, name: &str) -> bool {
        !self.spellings.is_empty() && self.spellings.contains(&name.to_lowercase())
    }

    fn read(answer: &Value) -> Option<Self> {
        let entries = match answer.get("data").or(answer.get("models")) {
            // Ollama's list, before it has a model.
            Some(Value::Null) => return Some(Self::default()),
            Some(data) => data.as_array()?,
            // Together's is a bare array.
            None => answer.as_array()?,
        };
        let models: Vec<_> = entries.iter().filter_map(ListedModel::read).collect();
        let spellings = (models.iter())
            .flat_map(|model| [Some(model.id.as_str()), model.id.strip_suffix(":latest")])
            .flatten()
            .map(str::to_lowercase)
            .collect();
        Some(Self { models, spellings })
    }
}

pub async fn fetch(account: &Account, patience: Duration) -> Result<Listing, String> {
    let (format, query) = match account.site.dialects[..] {
        // Anthropic's pages hold 20 unless asked.
        [Dialect::Messages] => (Format::Messages, Some("limit=1000")),
        _ => (Format::Chat, None),
    };
    let base_url = account.client.base_url();
    let fetching = async {
        let answer = get(account, base_url.target("/models", query), format).await;
        if account.replica.is_none() {
            return Listing::read(&answer?).ok_or("its answer is not a list of models".into());
        }
        // An old Ollama has only its own route. An endpoint that lists nothing is still healthy.
        let tags = (base_url.clone().without_suffixes(&["/v1"])).target("/api/tags", None);
        let answer = match answer {
            Ok(answer) => answer,
            Err(why) => get(account, tags, format).await.map_err(|_| why)?,
        };
        Ok(Listing::read(&answer).unwrap_or_default())
    };
    let timed = tokio::time::timeout(patience, fetching).await;
    timed.unwrap_or_else(|_| Err("no answer in time".into()))
}

async fn get(account: &Account, target: Uri, format: Format) -> Result<Value, String> {
    let content = || {
        let mut headers = HeaderMap::new();
        account.signer.sign(&mut headers, format);
        (headers, Default::default())
    };
    let sent = account
        .client
        .send(Method::GET, target, None, content)
        .await;
    let response = sent.map_err(|failure| failure.to_string())?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let body = Limited::new(response.into_body(), MAX_LIST_BYTES).collect();
    let body = body.await.map_err(|error| error.to_string())?.to_bytes();
    Ok(serde_json::from_slice(&body).unwrap_or_default())
}
