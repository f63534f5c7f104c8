//! The Try page: what would happen to a request. Its script streams a real answer.

use askama::Template;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::figures::{Count, Dollars};
use super::form::Field;
use super::keys::{self, Key};
use super::organizations::Organizations;
use super::page::{Detour, Outcome};
use super::requests::meaning;
use super::visit::Visit;

pub const STREAM: &str = "/console/try/stream";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Explanation {
    allowed: bool,
    status: u16,
    code: Option<String>,
    message: Option<String>,
    route: Option<String>,
    method: Option<String>,
    cascade: Vec<String>,
    model: Option<String>,
    targets: Vec<Candidate>,
    skipped: Vec<Candidate>,
    admitted_by: Option<String>,
    refused_by: Option<RefusingList>,
    limits: Vec<Gauge>,
    worst_case_usd: Option<Dollars>,
    lowered_max_tokens: Option<Count>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Candidate {
    provider: String,
    model: String,
    endpoint: Option<String>,
    paused_until: Option<String>,
    code: Option<String>,
}

#[derive(Deserialize)]
struct RefusingList {
    list: String,
    patterns: Vec<String>,
}

#[derive(Deserialize)]
struct Gauge {
    description: String,
    remaining: f64,
    fits: bool,
}

impl Gauge {
    fn left(&self) -> String {
        match self.description.contains('$') {
            true => Dollars(self.remaining).to_string(),
            false => Count(self.remaining as u64).to_string(),
        }
    }
}

#[derive(Template)]
#[template(path = "try.html")]
struct Trial<'a> {
    visit: &'a Visit,
    key: Field,
    model: Field,
    prompt: Field,
    explanation: Option<Explanation>,
}

pub async fn show(visit: Visit) -> Outcome {
    let typed = visit.posted.as_ref().unwrap_or(&visit.query);
    let with_its_text = |field: Field| {
        let text = typed.get(&field.name);
        field.holding(text)
    };
    let key = Field::text("key", "Key")
        .required()
        .hint("Its name or id. The model is not called, and the key pays nothing.");
    let model = Field::text("model", "Model").hint("Such as echo, gpt-4o-mini or auto.");
    let mut page = Trial {
        visit: &visit,
        key: with_its_text(key).suggesting(recent_keys(&visit).await?),
        model: with_its_text(model),
        prompt: with_its_text(Field::prose("prompt", "Prompt")),
        explanation: None,
    };
    if visit.posted.is_some() {
        page.explain().await?;
    }
    let status = page
        .key
        .error
        .as_ref()
        .map_or(StatusCode::OK, |_| StatusCode::BAD_REQUEST);
    Ok(visit.page_with_status(status, "Try", page))
}

impl Trial<'_> {
    async fn explain(&mut self) -> Result<(), Detour> {
        let mut request = json!({"messages": [{"role": "user", "content": self.prompt.value}]});
        if !self.model.value.is_empty() {
            request["model"] = self.model.value.clone().into();
        }
        let body = json!({"key": self.key.value, "request": request});
        match self
            .visit
            .send(Method::POST, "/api/v1/ai/explain", &body)
            .await
        {
            Ok(explanation) => self.explanation = Some(explanation),
            Err(refusal) if refusal.status == StatusCode::NOT_FOUND => {
                self.key.error = Some(
                    "No one key has that name or id. Give its name, and not its secret; where several organizations have it, write ORGANIZATION/NAME.".into(),
                );
            }
            Err(refusal) => return Err(self.visit.refused(&refusal)),
        }
        Ok(())
    }
}

/// By the names that `explain` takes.
async fn recent_keys(visit: &Visit) -> Result<Vec<String>, Detour> {
    let organizations = Organizations::of(visit).await?;
    let keys: Vec<Key> = visit.get(keys::API).await?;
    let label = |key: Key| match organizations.name_of(&key.organization_id) {
        owner if owner == "default" || !visit.is_system() => key.name,
        owner => format!("{owner}/{}", key.name),
    };
    Ok(keys.into_iter().map(label).collect())
}
