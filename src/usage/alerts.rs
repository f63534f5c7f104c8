//! Tells a webhook that a budget is running out.

use std::str::FromStr;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, Uri};
use serde_json::json;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::http_client::{BaseUrl, Connector, HttpClient, Timeouts};
use crate::limits::{Budget, BudgetState};
use crate::types::UnixMicros;

const PAUSES: [u64; 4] = [0, 1, 10, 60];
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct AlertSettings {
    pub webhook: Webhook,
    /// Parts of a budget's amount.
    pub thresholds: Vec<f64>,
}

/// Its path and query are a secret, so it is never shown.
#[derive(Clone)]
pub struct Webhook {
    origin: BaseUrl,
    target: Uri,
}

impl FromStr for Webhook {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url: Uri = text.parse().map_err(|_| "must be a URL")?;
        let address = text.split_once('?').map_or(text, |(address, _)| address);
        Ok(Self {
            origin: address.parse()?,
            target: url
                .path_and_query()
                .cloned()
                .map_or_else(Uri::default, Uri::from),
        })
    }
}

pub struct Alert<'a> {
    /// `key` or `organization`.
    pub holder: &'static str,
    pub subject: Uuid,
    pub name: &'a str,
    pub budget: &'a Budget,
    pub state: &'a BudgetState,
    pub threshold: f64,
}

impl Alert<'_> {
    /// A hard budget stops short of its amount, which the highest of `thresholds` up to 1 then tells.
    pub fn is_due(&self, thresholds: &[f64]) -> bool {
        let is_last = self.threshold <= 1.0
            && !thresholds
                .iter()
                .any(|it| self.threshold < *it && *it <= 1.0);
        self.is_reached() || self.state.is_exhausted && is_last
    }

    fn is_reached(&self) -> bool {
        self.state.spent >= self.budget.usd.times(self.threshold) && self.state.spent.nanos() > 0
    }

    /// The same for one budget, period and threshold.
    pub fn id(&self) -> String {
        let (subject, budget, threshold) = (self.subject, self.budget, self.threshold);
        format!(
            "{subject} {} {threshold} {budget}",
            self.state.period_start.0
        )
    }

    /// Until then, it must not be posted again.
    pub fn period_end(&self) -> Option<UnixMicros> {
        self.budget.period.end(self.state.period_start)
    }

    pub fn notice(&self) -> AlertPayload {
        let Self {
            holder,
            name,
            budget,
            state,
            threshold,
            ..
        } = *self;
        let percent = (threshold * 100.0).round();
        let news = match self.is_reached() {
            true => format!("has reached {percent}% of"),
            false => "has no room for another request in".into(),
        };
        let text = format!(
            "The {holder} `{name}` {news} its budget of {budget}: ${} is spent.",
            state.spent
        );
        // Chat tools would take these for links and mentions.
        let text = text
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        let body = json!({"text": text, holder: name, "budget": budget, "threshold": threshold, "spentUsd": state.spent});
        AlertPayload {
            id: self.id(),
            period_end: self.period_end(),
            body: body.to_string(),
        }
    }
}

/// An alert that is due.
pub struct AlertPayload {
    pub id: String,
    pub period_end: Option<UnixMicros>,
    body: String,
}

impl AlertPayload {
    /// Tries a few times, in a task of its own.
    pub fn post(self, webhook: &Webhook) {
        tokio::spawn(deliver(webhook.clone(), self.body));
    }
}

async fn deliver(Webhook { origin, target }: Webhook, body: String) {
    let client = HttpClient::new(origin, Connector::default(), Timeouts::default());
    let headers =
        HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    for pause in PAUSES {
        sleep(Duration::from_secs(pause)).await;
        let posting = client.fetch(Method::POST, target.clone(), headers.clone(), body.clone());
        let trouble = match timeout(PATIENCE, posting).await {
            Ok(Ok(answer)) if answer.status.is_success() => return,
            Ok(Ok(answer)) => format!("it answered {}", answer.status),
            Ok(Err(failure)) => failure.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        tracing::warn!("an alert did not reach `alerts.webhook_url`: {trouble}");
    }
}
