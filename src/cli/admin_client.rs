//! Calls the admin API of a running gateway.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use clap::Args;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use http_body_util::BodyExt;
use serde_json::Value;

use super::block_on;
use crate::http_client::{BaseUrl, HttpClient, Timeouts};
use crate::providers::check_header_value;
use crate::types::Money;

const TOKEN_VARIABLE: &str = "LLM_GATEWAY_ADMIN_TOKEN";

#[derive(Args)]
#[command(after_help = "The admin token comes from $LLM_GATEWAY_ADMIN_TOKEN.")]
pub struct AdminClient {
    /// The address of the gateway's admin API
    #[arg(
        long,
        global = true,
        env = "LLM_GATEWAY_URL",
        default_value = "http://127.0.0.1:8080"
    )]
    url: BaseUrl,
    /// Certificates to trust beside the system's, in PEM format
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print the API's own data
    #[arg(long, global = true)]
    pub json: bool,
}

impl AdminClient {
    /// `path` is under `/api/v1`. A parameter without a value is left out.
    pub fn get(&self, path: &str, parameters: &[(&str, Option<&str>)]) -> anyhow::Result<Value> {
        let given = parameters
            .iter()
            .filter_map(|(name, value)| Some((name, (*value)?)));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(given)
            .finish();
        self.call(Method::GET, path, Some(&query), None)
    }

    /// Gives the answer's `data`.
    pub fn change(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> anyhow::Result<Value> {
        Ok(self.call(method, path, None, body)?["data"].take())
    }

    fn call(
        &self,
        method: Method,
        path: &str,
        query: Option<&str>,
        body: Option<&Value>,
    ) -> anyhow::Result<Value> {
        let token = std::env::var(TOKEN_VARIABLE)
            .ok()
            .filter(|token| !token.trim().is_empty());
        let token = token.with_context(|| {
            format!("set ${TOKEN_VARIABLE} to one of the config's `admin.tokens`")
        })?;
        let bearer = check_header_value(&format!("Bearer {}", token.trim()))
            .map_err(|flaw| anyhow!("${TOKEN_VARIABLE} {flaw}"))?;
        let json = HeaderValue::from_static("application/json");
        let headers = HeaderMap::from_iter([(AUTHORIZATION, bearer), (CONTENT_TYPE, json)]);
        let pieces = Vec::from_iter(body.map(|body| body.to_string().into()));

        let url = self.url.clone().without_suffixes(&["/v1", "/api"]);
        let client = HttpClient::new(
            url.clone(),
            super::connector(self.ca_file.clone())?,
            Timeouts::default(),
        );
        let (status, bytes) = block_on(async {
            let target = url.target(&format!("/api/v1{path}"), query);
            let answer = client.send(method, target, None, || {
                (headers.clone(), pieces.clone().into())
            });
            let (head, body) = answer.await?.into_parts();
            Ok((head.status, body.collect().await?.to_bytes()))
        })
        .with_context(|| format!("can't reach a gateway at {url}; check --url"))?;
        let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        match answer["error"]["message"].as_str() {
            _ if status == 204 || status.is_success() && answer.get("data").is_some() => Ok(answer),
            Some(message) if answer.get("meta").is_some() => {
                bail!("{}", message.replace(char::is_control, "?"))
            }
            _ => bail!(
                "{url} answered {status}, and not as the admin API does; check --url and `admin.listen`"
            ),
        }
    }

    /// The id of the key that `key` is the name or the id of.
    pub fn key_id(&self, key: &str, organization: Option<&str>) -> anyhow::Result<String> {
        let is_id = key
            .strip_prefix("key_")
            .is_some_and(|digits| digits.len() == 32 && hex::decode(digits).is_ok());
        if is_id {
            return Ok(key.to_owned());
        }
        // It is not sent or quoted, since people put the secret there.
        crate::auth::check_name(key)
            .map_err(|_| anyhow!("give the key's name or id, and not its secret"))?;
        let found = self.get(
            "/ai/virtual-keys",
            &[("name", Some(key)), ("organizationId", organization)],
        )?;
        match found["data"].as_array().map(Vec::as_slice) {
            Some([only]) => Ok(text(&only["id"])),
            Some([_, _, ..]) => bail!(
                "several organizations have a key of that name; give its id, or --organization"
            ),
            _ => bail!("no key has that name; `llm-gateway keys list` shows them"),
        }
    }
}

/// A value as a cell of a table.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

pub fn dollars(value: &Value) -> String {
    serde_json::from_value::<Money>(value.clone())
        .map_or_else(|_| text(value), |money| format!("${money}"))
}
