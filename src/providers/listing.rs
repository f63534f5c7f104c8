//! Asks a provider which models it has.

use std::collections::HashSet;
use std::time::Duration;

use http::{HeaderMap, Method, Uri};
use http_body_util::{BodyExt, Limited};
use serde_json::Value;

use super::Upstream;
use super::call::Errand;
use super::cloud::aws;
use crate::http_client::HttpClient;
use crate::protocols::{Dialect, Format};
use crate::request_body::is_model_name;

const NOT_A_LIST: &str = "its answer is not a list of models";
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

    fn of(id: &str, display_name: &Value) -> Option<Self> {
        is_model_name(id).then(|| Self {
            display_name: display_name.as_str().map(str::to_owned),
            ..Self::named(id)
        })
    }

    fn read(entry: &Value) -> Option<Self> {
        let id = entry["id"].as_str().or(entry["name"].as_str())?;
        let created_at = || {
            entry["created_at"]
                .as_str()?
                .parse::<jiff::Timestamp>()
                .ok()
        };
        Some(Self {
            created: (entry["created"].as_i64())
                .or_else(|| created_at().map(|at| at.as_second()))
                .unwrap_or_default(),
            ..Self::of(id, &entry["display_name"])?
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
        Some(Self::of(
            entries.iter().filter_map(ListedModel::read).collect(),
        ))
    }

    fn of(models: Vec<ListedModel>) -> Self {
        let spellings = (models.iter())
            .flat_map(|model| [Some(model.id.as_str()), model.id.strip_suffix(":latest")])
            .flatten()
            .map(str::to_lowercase)
            .collect();
        Self { models, spellings }
    }
}

pub async fn fetch(account: &Upstream, patience: Duration) -> Result<Listing, String> {
    let fetching = async {
        match account.spec.dialects[..] {
            [Dialect::Gemini] => of_google(account).await.map(Listing::of),
            [Dialect::Converse] => of_bedrock(account).await.map(Listing::of),
            // Anthropic's pages hold 20 unless asked.
            [Dialect::Messages] => usual(account, Format::Messages, Some("limit=1000")).await,
            _ => usual(account, Format::Chat, None).await,
        }
    };
    let timed = tokio::time::timeout(patience, fetching).await;
    timed.unwrap_or_else(|_| Err("no answer in time".into()))
}

async fn usual(account: &Upstream, format: Format, query: Option<&str>) -> Result<Listing, String> {
    let (client, base_url) = (&account.client, account.client.base_url());
    let answer = get(account, client, base_url.target("/models", query), format).await;
    if account.endpoint.is_none() {
        return Listing::read(&answer?).ok_or(NOT_A_LIST.into());
    }
    // An old Ollama has only its own route. An endpoint that lists nothing is still healthy.
    let tags = (base_url.clone().without_suffixes(&["/v1"])).target("/api/tags", None);
    let answer = match answer {
        Ok(answer) => answer,
        Err(why) => get(account, client, tags, format).await.map_err(|_| why)?,
    };
    Ok(Listing::read(&answer).unwrap_or_default())
}

async fn of_google(account: &Upstream) -> Result<Vec<ListedModel>, String> {
    let base_url = account.client.base_url().clone();
    let (target, list) = match account.spec.is_vertex() {
        // Only the beta has a list.
        true => (
            base_url
                .without_suffixes(&["/v1", "/v1beta1"])
                .target("/v1beta1/publishers/google/models", Some("pageSize=300")),
            "publisherModels",
        ),
        false => (base_url.target("/models", Some("pageSize=1000")), "models"),
    };
    let answer = get(account, &account.client, target, Format::Chat).await?;
    let model = |entry: &Value| {
        let id = entry["name"].as_str()?.rsplit('/').next()?;
        // Vertex's list has every model that one could deploy.
        let is_served = list == "models" || id.starts_with("gemini") || id.contains("embedding");
        ListedModel::of(id, &entry["displayName"]).filter(|_| is_served)
    };
    Ok(answer[list]
        .as_array()
        .ok_or(NOT_A_LIST)?
        .iter()
        .filter_map(model)
        .collect())
}

/// Most newer models can be called only through a profile.
async fn of_bedrock(account: &Upstream) -> Result<Vec<ListedModel>, String> {
    let (site, login) = (&account.spec, account.login());
    let client = match site.client_for(login) {
        Some(_) => account.client.clone(),
        None => site.client_at(aws::url("bedrock", &site.aws_region(login)).parse()?),
    };
    let get = |path, query| {
        get(
            account,
            &client,
            client.base_url().target(path, Some(query)),
            Format::Chat,
        )
    };
    let (models, profiles) = tokio::join!(
        get(
            "/foundation-models",
            "byInferenceType=ON_DEMAND&byOutputModality=TEXT"
        ),
        get("/inference-profiles", "maxResults=1000"),
    );
    let (models, profiles) = (models?, profiles.unwrap_or_default());
    let models = models["modelSummaries"]
        .as_array()
        .ok_or(NOT_A_LIST)?
        .iter();
    let profiles = profiles["inferenceProfileSummaries"]
        .as_array()
        .into_iter()
        .flatten();
    let named = (models.map(|it| (&it["modelId"], &it["modelName"])))
        .chain(profiles.map(|it| (&it["inferenceProfileId"], &it["inferenceProfileName"])));
    Ok(named
        .filter_map(|(id, name)| ListedModel::of(id.as_str()?, name))
        .collect())
}

async fn get(
    account: &Upstream,
    client: &HttpClient,
    target: Uri,
    format: Format,
) -> Result<Value, String> {
    let errand = Errand {
        client,
        method: Method::GET,
        target,
        format,
        patience: None,
        headers: HeaderMap::new,
        body: Vec::new,
    };
    let response = account.send(errand).await.map_err(|why| why.to_string())?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let body = Limited::new(response.into_body(), MAX_LIST_BYTES).collect();
    let body = body.await.map_err(|error| error.to_string())?.to_bytes();
    Ok(serde_json::from_slice(&body).unwrap_or_default())
}
