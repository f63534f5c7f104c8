//! Fetches and parses a provider's list of models.

use std::collections::HashMap;
use std::time::Duration;

use http::{HeaderMap, Method, Uri};
use http_body_util::{BodyExt, Limited};
use serde_json::Value;

use super::cloud::aws;
use super::upstream::OutboundRequest;
use super::{Upstream, address};
use crate::http_client::{BaseUrl, HttpClient};
use crate::protocols::{Dialect, Format};
use crate::request_body::is_model_name;
use crate::types::fold_case;

const NOT_A_LIST: &str = "its response is not a list of models";
const MAX_LIST_BYTES: usize = 16 << 20;
/// Where servers put a model's context window in its entry: vLLM and SGLang, llama.cpp, OpenRouter
/// and Together, Groq, and Mistral.
const CONTEXT_WINDOW_POINTERS: [&str; 5] = [
    "/max_model_len",
    "/meta/n_ctx",
    "/context_length",
    "/context_window",
    "/max_context_length",
];

#[derive(Clone)]
pub struct ListedModel {
    pub id: String,
    pub display_name: Option<String>,
    /// Unix seconds.
    pub created: i64,
    context_window: Option<u64>,
}

impl ListedModel {
    pub fn from_id(id: &str) -> Self {
        Self {
            id: id.to_owned(),
            display_name: None,
            created: 0,
            context_window: None,
        }
    }

    fn new(id: &str, display_name: &Value) -> Option<Self> {
        is_model_name(id).then(|| Self {
            display_name: display_name.as_str().map(str::to_owned),
            ..Self::from_id(id)
        })
    }

    fn from_json(entry: &Value) -> Option<Self> {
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
            context_window: (CONTEXT_WINDOW_POINTERS.iter())
                .find_map(|at| entry.pointer(at)?.as_u64().filter(|tokens| *tokens > 0)),
            ..Self::new(id, &entry["display_name"])?
        })
    }
}

#[derive(Default)]
pub struct ModelList {
    pub models: Vec<ListedModel>,
    /// The ids in lower case, each also without Ollama's `:latest` suffix, and their context
    /// windows.
    spellings: HashMap<String, Option<u64>>,
}

impl ModelList {
    pub fn contains(&self, name: &str) -> bool {
        !self.spellings.is_empty() && self.spellings.contains_key(&*fold_case(name))
    }

    pub fn context_window(&self, name: &str) -> Option<u64> {
        let name = fold_case(name);
        *(self.spellings).get(name.strip_suffix(":latest").unwrap_or(&name))?
    }

    fn from_json(json: &Value) -> Option<Self> {
        let entries = match json.get("data").or(json.get("models")) {
            // Ollama sends null until it has a model.
            Some(Value::Null) => return Some(Self::default()),
            Some(data) => data.as_array()?,
            // Together AI sends a bare array.
            None => json.as_array()?,
        };
        Some(Self::new(
            entries.iter().filter_map(ListedModel::from_json).collect(),
        ))
    }

    fn new(models: Vec<ListedModel>) -> Self {
        let spellings = (models.iter())
            .flat_map(|model| {
                let ids = [Some(model.id.as_str()), model.id.strip_suffix(":latest")];
                (ids.into_iter().flatten()).map(|id| (id.to_lowercase(), model.context_window))
            })
            .collect();
        Self { models, spellings }
    }
}

pub async fn fetch(upstream: &Upstream, timeout: Duration) -> Result<ModelList, String> {
    let fetching = async {
        match upstream.spec.dialects[..] {
            [Dialect::Gemini] => fetch_google(upstream).await.map(ModelList::new),
            [Dialect::Converse] => fetch_bedrock(upstream).await.map(ModelList::new),
            // Anthropic's default page size is 20.
            [Dialect::Messages] => {
                fetch_standard(upstream, Format::Messages, Some("limit=1000")).await
            }
            _ => fetch_standard(upstream, Format::Chat, None).await,
        }
    };
    (tokio::time::timeout(timeout, fetching).await)
        .unwrap_or_else(|_| Err("no response in time".into()))
}

async fn fetch_standard(
    upstream: &Upstream,
    format: Format,
    query: Option<&str>,
) -> Result<ModelList, String> {
    let (client, base_url) = (&upstream.client, upstream.client.base_url());
    let json = get(upstream, client, base_url.target("/models", query), format).await;
    if upstream.endpoint.is_none() {
        return ModelList::from_json(&json?).ok_or(NOT_A_LIST.into());
    }
    // Old versions of Ollama have only `/api/tags`. An endpoint that lists no models is still
    // healthy.
    let tags = (base_url.clone().without_suffixes(&["/v1"])).target("/api/tags", None);
    let json = match json {
        Ok(json) => json,
        Err(error) => get(upstream, client, tags, format)
            .await
            .map_err(|_| error)?,
    };
    Ok(ModelList::from_json(&json).unwrap_or_default())
}

async fn fetch_google(upstream: &Upstream) -> Result<Vec<ListedModel>, String> {
    let base_url = upstream.client.base_url().clone();
    let (target, list) = match upstream.spec.provider_type.is_vertex() {
        // Only the beta API lists models.
        true => (
            base_url
                .without_suffixes(&["/v1", "/v1beta1"])
                .target("/v1beta1/publishers/google/models", Some("pageSize=300")),
            "publisherModels",
        ),
        false => (base_url.target("/models", Some("pageSize=1000")), "models"),
    };
    let json = get(upstream, &upstream.client, target, Format::Chat).await?;
    let model = |entry: &Value| {
        let id = entry["name"].as_str()?.rsplit('/').next()?;
        // Vertex also lists models that would first have to be deployed.
        let is_served = list == "models" || id.starts_with("gemini") || id.contains("embedding");
        ListedModel::new(id, &entry["displayName"]).filter(|_| is_served)
    };
    Ok(json[list]
        .as_array()
        .ok_or(NOT_A_LIST)?
        .iter()
        .filter_map(model)
        .collect())
}

/// Includes inference profiles, since most newer models can be called only through one.
async fn fetch_bedrock(upstream: &Upstream) -> Result<Vec<ListedModel>, String> {
    let (spec, login) = (&upstream.spec, upstream.login());
    // Without a `base_url`, the lists are on Bedrock's control-plane host.
    let client = match spec.base_url_for(login) {
        Some(_) => upstream.client.clone(),
        None => {
            let url: BaseUrl =
                aws::service_url("bedrock", &address::aws_region(spec, login)).parse()?;
            let url = url.with_version(&spec.version_path);
            HttpClient::new(url, upstream.client.connector().clone(), spec.timeouts).into()
        }
    };
    let get = |path, query| {
        get(
            upstream,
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
        .filter_map(|(id, name)| ListedModel::new(id.as_str()?, name))
        .collect())
}

async fn get(
    upstream: &Upstream,
    client: &HttpClient,
    target: Uri,
    format: Format,
) -> Result<Value, String> {
    let request = OutboundRequest {
        client,
        method: Method::GET,
        target,
        format,
        first_byte_timeout: None,
        headers: HeaderMap::new,
        body: Vec::new,
    };
    let response = upstream
        .send(request)
        .await
        .map_err(|error| error.to_string())?;
    if !response.status().is_success() {
        return Err(format!("it returned {}", response.status()));
    }
    let body = Limited::new(response.into_body(), MAX_LIST_BYTES).collect();
    let body = body.await.map_err(|error| error.to_string())?.to_bytes();
    Ok(serde_json::from_slice(&body).unwrap_or_default())
}
