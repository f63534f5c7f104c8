//! Spans wait in a bounded queue, and go to the collector in batches, as OTLP over HTTP.

use std::mem;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use prost::Message;
use thread_local::ThreadLocal;
use tokio::time::timeout;

use super::spans::Attributes;
use crate::http_client::{BaseUrl, Connector, HttpClient, Timeouts};
use crate::sync::lock;

const MAX_WAITING_BY_THREAD: usize = 16_384;
/// Well under the 4 MiB that collectors take.
const SPANS_PER_BATCH: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SpanQueue {
    waiting: ThreadLocal<Mutex<Vec<Span>>>,
    dropped: AtomicU64,
}

impl SpanQueue {
    pub(super) fn post(&self, spans: impl Iterator<Item = Span>) {
        let mut waiting = lock(self.waiting.get_or_default());
        match waiting.len() < MAX_WAITING_BY_THREAD {
            true => waiting.extend(spans),
            false => _ = self.dropped.fetch_add(spans.count() as u64, Relaxed),
        }
    }

    /// Sends all that waits, if anything does. After a failure, the rest of it is dropped.
    pub async fn deliver(&self, collector: Option<&Collector>) -> Option<Result<(), String>> {
        let queues = self
            .waiting
            .iter()
            .flat_map(|queue| mem::take(&mut *lock(queue)));
        let mut spans = Vec::from_iter(queues).into_iter();
        let collector = collector.filter(|_| spans.len() > 0)?;
        while let unsent @ 1.. = spans.len() {
            let batch = spans.by_ref().take(SPANS_PER_BATCH).collect();
            if let Err(why) = collector.send(batch).await {
                self.dropped.fetch_add(unsent as u64, Relaxed);
                return Some(Err(why));
            }
        }
        Some(Ok(()))
    }

    /// Since it was last asked.
    pub fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }
}

pub struct Collector {
    client: HttpClient,
    headers: HeaderMap,
}

impl Collector {
    const PATH: &str = "/v1/traces";

    pub fn new(url: BaseUrl, mut headers: HeaderMap) -> Self {
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("application/x-protobuf"),
        );
        let url = url.without_suffixes(&[Self::PATH]);
        let client = HttpClient::new(url, Connector::default(), Timeouts::default());
        Self { client, headers }
    }

    async fn send(&self, spans: Vec<Span>) -> Result<(), String> {
        let (target, body) = (
            self.client.base_url().target(Self::PATH, None),
            encode(spans),
        );
        let posting = self
            .client
            .fetch(Method::POST, target, self.headers.clone(), body);
        match timeout(PATIENCE, posting).await {
            Ok(Ok(answer)) if answer.status.is_success() => Ok(()),
            Ok(Ok(answer)) => Err(format!("it answered {}", answer.status)),
            Ok(Err(failure)) => Err(failure.to_string()),
            Err(_) => Err("no answer in time".into()),
        }
    }
}

fn encode(spans: Vec<Span>) -> Vec<u8> {
    let (name, version) = (env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"));
    let service = std::env::var("OTEL_SERVICE_NAME")
        .ok()
        .filter(|it| !it.is_empty());
    let Attributes(attributes) = Attributes::default()
        .text("service.name", service.as_deref().unwrap_or(name))
        .text("service.version", version);
    let scope = InstrumentationScope {
        name: name.into(),
        version: version.into(),
        ..InstrumentationScope::default()
    };
    let resource_spans = vec![ResourceSpans {
        resource: Some(Resource {
            attributes,
            ..Resource::default()
        }),
        scope_spans: vec![ScopeSpans {
            scope: Some(scope),
            spans,
            ..ScopeSpans::default()
        }],
        ..ResourceSpans::default()
    }];
    ExportTraceServiceRequest { resource_spans }.encode_to_vec()
}
