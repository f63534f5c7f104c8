//! Calls of the admin API, with the visitor's token.

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::page::Detour;
use super::visit::Visit;
use crate::api;

pub struct Refusal {
    pub status: StatusCode,
    /// It has the field that is to blame in backticks.
    pub message: String,
}

#[derive(Deserialize)]
pub struct List<T> {
    pub data: Vec<T>,
    pub meta: Extent,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Extent {
    pub total: u64,
    pub has_more: bool,
}

#[derive(Deserialize)]
struct Envelope<T> {
    data: T,
}

impl Visit {
    /// An answer's `data`. A refusal becomes the page.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Detour> {
        let answer = self.send(Method::GET, path, &Value::Null).await;
        answer.map_err(|refusal| self.refused(&refusal))
    }

    pub async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<List<T>, Detour> {
        let answer = self.call(Method::GET, path, &Value::Null).await;
        (answer.and_then(|it| read(it.body()))).map_err(|refusal| self.refused(&refusal))
    }

    /// Every page of a list that stays short.
    pub async fn all<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Detour> {
        let mut all = Vec::new();
        loop {
            let page = self
                .list(&format!("{path}?sort=name&limit=200&offset={}", all.len()))
                .await?;
            all.extend(page.data);
            if !page.meta.has_more {
                return Ok(all);
            }
        }
    }

    pub async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<T, Refusal> {
        read::<Envelope<T>>(self.call(method, path, body).await?.body()).map(|it| it.data)
    }

    pub async fn call(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<Response<Bytes>, Refusal> {
        let request = Request::builder().method(method).uri(path);
        let request = request.body(body.to_string().into()).map_err(|_| Refusal {
            status: StatusCode::URI_TOO_LONG,
            message: "What was typed is too long.".into(),
        })?;
        let response = api::answer(self.gateway, self.token().clone(), self.id, request).await;
        if response.status().is_success() {
            return Ok(response);
        }
        let error: Value = read(response.body())?;
        let message = error["error"]["message"]
            .as_str()
            .or(error["details"].as_str());
        Err(Refusal {
            status: response.status(),
            message: message.unwrap_or_default().to_owned(),
        })
    }

    pub fn refused(&self, refusal: &Refusal) -> Detour {
        self.trouble(refusal.status, &refusal.message.replace('`', ""))
    }
}

fn read<T: DeserializeOwned>(json: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(json).map_err(|error| Refusal {
        status: StatusCode::INTERNAL_SERVER_ERROR,
        message: format!(
            "The console can't read the admin API's answer, at column {}.",
            error.column()
        ),
    })
}
