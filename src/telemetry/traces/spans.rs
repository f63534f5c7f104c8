//! A request that has ended, in OpenTelemetry's terms. No span has a body, a header or a message.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};

use super::{AttemptSpan, SpanOutcome, Trace};
use crate::secret::mask_own;
use crate::telemetry::{Facts, RequestId, RequestRecord};
use crate::types::ApiKind;
use crate::types::UnixMicros;

#[derive(Default)]
pub struct Attributes(pub Vec<KeyValue>);

impl Attributes {
    pub fn text<'a>(self, name: &str, text: impl Into<Option<&'a str>>) -> Self {
        self.with(
            name,
            text.into()
                .map(|it| Value::StringValue(mask_own(it).into())),
        )
    }

    fn number(self, name: &str, number: impl Into<Option<u64>>) -> Self {
        let number = number.into().and_then(|it| it.try_into().ok());
        self.with(name, number.map(Value::IntValue))
    }

    fn with(mut self, name: &str, value: Option<Value>) -> Self {
        self.0.extend(value.map(|value| KeyValue {
            key: name.into(),
            value: Some(AnyValue { value: Some(value) }),
            ..KeyValue::default()
        }));
        self
    }
}

impl Trace {
    pub(in crate::telemetry) fn finish(self, id: RequestId, method: &str, facts: &Facts) {
        let now = UnixMicros::now();
        let ending = SpanOutcome {
            status: facts.status.unwrap_or(RequestRecord::CLIENT_CLOSED),
            error: facts.error,
        };
        let method = if matches!(method, "GET" | "HEAD" | "POST") {
            method
        } else {
            "_OTHER"
        };
        let is_routing = facts.route == Some(Facts::ROUTING);
        let route = facts
            .route
            .filter(|_| !is_routing)
            .map(|it| format!("/v1{it}"));
        let (kind, name) = match &route {
            _ if is_routing => (SpanKind::Internal, Facts::ROUTING.to_owned()),
            Some(route) => (SpanKind::Server, format!("{method} {route}")),
            None => (SpanKind::Server, method.replace("_OTHER", "HTTP")),
        };
        let attributes = Attributes::default()
            .text("http.request.method", method)
            .text("http.route", route.as_deref())
            .text("gen_ai.request.model", facts.model.as_deref())
            .text("llm_gateway.request_id", id.as_str())
            .text("llm_gateway.key", facts.key_label.as_deref())
            .with(
                "llm_gateway.cost_usd",
                facts.cost.map(|it| Value::DoubleValue(it.into())),
            );
        let request = Span {
            name,
            span_id: self.span.to_be_bytes().into(),
            parent_span_id: self
                .parent
                .map(|it| it.to_be_bytes().into())
                .unwrap_or_default(),
            ..self.span(kind, [self.began, now], ending, attributes)
        };
        let attempts = self.attempts.iter().map(|attempt| match attempt.failure {
            Some((at, ending)) => self.attempt(attempt, at, ending, &Facts::default()),
            None => self.attempt(attempt, now, ending, facts),
        });
        self.outbox.post(attempts.chain([request]));
    }

    /// Tokens are on the attempt alone, or a sum over the trace would count them twice.
    fn attempt(
        &self,
        attempt: &AttemptSpan,
        ended: UnixMicros,
        ending: SpanOutcome,
        facts: &Facts,
    ) -> Span {
        let (to, usage) = (&attempt.to, facts.usage);
        let (operation, server) = (operation_name(to.api_kind), to.server.as_ref());
        let port = |it: &http::Uri| {
            let usual = if it.scheme_str() == Some("https") {
                443
            } else {
                80
            };
            it.port_u16().unwrap_or(usual).into()
        };
        let attributes = Attributes::default()
            .text("gen_ai.operation.name", operation)
            .text("gen_ai.provider.name", provider_name(to.provider_type))
            .text("gen_ai.request.model", &*to.model)
            .number("gen_ai.usage.input_tokens", usage.map(|it| it.input))
            .number("gen_ai.usage.output_tokens", usage.map(|it| it.output))
            .number(
                "gen_ai.usage.cache_read.input_tokens",
                usage.map(|it| it.cache_read),
            )
            .text("server.address", server.and_then(http::Uri::host))
            .number("server.port", server.map(port))
            .text("llm_gateway.provider", &*to.provider);
        Span {
            name: format!("{operation} {}", mask_own(&to.model)),
            span_id: attempt.id.to_be_bytes().into(),
            parent_span_id: self.span.to_be_bytes().into(),
            ..self.span(SpanKind::Client, [attempt.began, ended], ending, attributes)
        }
    }

    fn span(
        &self,
        kind: SpanKind,
        times: [UnixMicros; 2],
        ending: SpanOutcome,
        own: Attributes,
    ) -> Span {
        let [start_time_unix_nano, end_time_unix_nano] = times.map(|it| it.0 as u64 * 1000);
        // A refusal is no fault of the server that refuses.
        let least_failure = if kind == SpanKind::Server { 500 } else { 400 };
        let has_failed =
            ending.status >= least_failure && ending.status != RequestRecord::CLIENT_CLOSED;
        let status = ending.status.to_string();
        let attributes = own
            .number("http.response.status_code", u64::from(ending.status))
            .text("error.type", ending.error.or(has_failed.then_some(&status)));
        Span {
            trace_id: self.id.to_be_bytes().into(),
            kind: kind.into(),
            start_time_unix_nano,
            end_time_unix_nano,
            attributes: attributes.0,
            status: has_failed.then(|| Status {
                code: StatusCode::Error.into(),
                ..Status::default()
            }),
            ..Span::default()
        }
    }
}

fn operation_name(endpoint: ApiKind) -> &'static str {
    match endpoint {
        ApiKind::Chat | ApiKind::Messages | ApiKind::Responses => "chat",
        ApiKind::Completions => "text_completion",
        other => other.name(),
    }
}

/// Where the conventions have a name of their own.
fn provider_name(kind: &str) -> &str {
    match kind {
        "azure" => "azure.ai.openai",
        "bedrock" => "aws.bedrock",
        "gemini" => "gcp.gemini",
        "vertexai" => "gcp.vertex_ai",
        "mistral" => "mistral_ai",
        "xai" => "x_ai",
        same => same,
    }
}
