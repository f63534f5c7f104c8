//! What crosses the gateway beside the bodies. It all goes by allowlist.

use std::time::Duration;

use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::limits::{Level, Limit, LimitStatus, ReservationRequest, WindowName};
use crate::protocols::{Format, Translation};
use crate::providers::Target;
use crate::routing::RoutingDecision;
use crate::secret::mask_own;
use crate::types::UnixMicros;

/// What the gateway adds to an answer. A list, since a map would hash each name a second time.
pub type Notices = Vec<(HeaderName, HeaderValue)>;

/// The client's headers that go up. `content_type` is the one that the body was read under.
pub fn going_up(
    client: &HeaderMap,
    content_type: &HeaderValue,
    translation: Option<&Translation>,
) -> HeaderMap {
    let goes_up = |name: &str| match translation {
        None => is_common(name) || is_of_a_dialect(name),
        Some(it) => {
            is_common(name) || name == "anthropic-beta" && it.call.format() == Format::Messages
        }
    };
    let mut headers = HeaderMap::with_capacity(8);
    headers.insert(CONTENT_TYPE, content_type.clone());
    for (name, value) in client.iter().filter(|(name, _)| goes_up(name.as_str())) {
        headers.append(name, value.clone());
    }
    // The client meant these for this hop alone.
    let hop_by_hop = client.get_all(CONNECTION).iter();
    for name in hop_by_hop.flat_map(|line| line.to_str().unwrap_or_default().split(',')) {
        if goes_up(name.trim()) {
            headers.remove(name.trim());
        }
    }
    headers
}

fn is_common(name: &str) -> bool {
    matches!(
        name,
        "user-agent"
            | "idempotency-key"
            | "x-idempotency-key"
            | "traceparent"
            | "tracestate"
            | "x-client-request-id"
    )
}

fn is_of_a_dialect(name: &str) -> bool {
    matches!(
        name,
        "accept"
            | "anthropic-version"
            | "anthropic-beta"
            | "openai-beta"
            | "session-id"
            | "thread-id"
            | "originator"
    ) || name.starts_with("x-codex-")
        || name.starts_with("x-openai-internal-")
}

/// The provider's headers that come down. Its rate limits are its account's, so they stay.
pub fn coming_down(provider: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(8);
    for (name, value) in provider.iter().filter(|(n, _)| comes_down(n.as_str())) {
        headers.append(name, value.clone());
    }
    headers
}

fn comes_down(name: &str) -> bool {
    matches!(
        name,
        "content-type"
            | "content-disposition"
            | "cache-control"
            | "retry-after"
            | "retry-after-ms"
            | "x-should-retry"
            | "request-id"
    ) || name.starts_with("x-codex-")
}

/// The part of the client's query that goes up: `beta`, with a plain value.
pub fn query_going_up(query: Option<&str>) -> Option<&str> {
    query?.split('&').find(|parameter| {
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.".contains(&b);
        (parameter.strip_prefix("beta=")).is_some_and(|v| v.len() <= 64 && v.bytes().all(is_plain))
    })
}

/// The headers that tell a client where its request went.
pub fn naming(target: &Target) -> [(HeaderName, HeaderValue); 2] {
    const PROVIDER: HeaderName = HeaderName::from_static("x-gateway-provider");
    const MODEL: HeaderName = HeaderName::from_static("x-gateway-model");
    let provider = target.provider().name_header();
    [(PROVIDER, provider), (MODEL, escaped(target.model()))]
}

/// The headers that tell a client how its model was chosen.
pub fn routing(decision: &RoutingDecision) -> [(HeaderName, HeaderValue); 2] {
    const ROUTE: HeaderName = HeaderName::from_static("x-gateway-route");
    const METHOD: HeaderName = HeaderName::from_static("x-gateway-routing-method");
    let method = HeaderValue::from_static(decision.method.name());
    [(ROUTE, escaped(&decision.route().name)), (METHOD, method)]
}

/// Names the fields that a translation has left out. The client chose the names.
pub fn dropped(fields: &[String]) -> Option<(HeaderName, HeaderValue)> {
    const DROPPED: HeaderName = HeaderName::from_static("x-gateway-dropped");
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',').add(b' ');
    let name = |field: &String| utf8_percent_encode(&mask_own(field), ESCAPED).to_string();
    let names = Vec::from_iter(fields.iter().map(name)).join(", ");
    (!names.is_empty()).then(|| (DROPPED, names.try_into().expect("it is printable ASCII")))
}

fn escaped(name: &str) -> HeaderValue {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let name = std::borrow::Cow::from(utf8_percent_encode(name, ESCAPED));
    HeaderValue::from_str(&name).expect("it is printable ASCII")
}

/// OpenAI's `x-ratelimit-*`, of the key's tightest limit on requests and on tokens.
pub fn rate_limits(
    claim: &ReservationRequest<'_>,
    readings: &[LimitStatus],
    now: UnixMicros,
    headers: &mut Notices,
) {
    const REQUESTS: [HeaderName; 3] = [
        HeaderName::from_static("x-ratelimit-limit-requests"),
        HeaderName::from_static("x-ratelimit-remaining-requests"),
        HeaderName::from_static("x-ratelimit-reset-requests"),
    ];
    const TOKENS: [HeaderName; 3] = [
        HeaderName::from_static("x-ratelimit-limit-tokens"),
        HeaderName::from_static("x-ratelimit-remaining-tokens"),
        HeaderName::from_static("x-ratelimit-reset-tokens"),
    ];
    let tightest = |of_tokens: bool| {
        let windows =
            (claim.checks.iter().zip(readings)).filter_map(|(ask, reading)| match &ask.limit {
                Limit::Window { name, limit, .. } => {
                    let is_keys = matches!(ask.level, Level::Key | Level::Identity);
                    (is_keys && (*name == WindowName::Tokens) == of_tokens)
                        .then_some((*limit, reading))
                }
                _ => None,
            });
        windows.min_by_key(|(_, reading)| reading.remaining)
    };
    for (names, window) in [(REQUESTS, tightest(false)), (TOKENS, tightest(true))] {
        if let Some((limit, reading)) = window {
            let reset = go_duration(reading.resets_at.unwrap_or(now).since(now));
            headers.extend(
                names
                    .into_iter()
                    .zip([limit.into(), reading.remaining.into(), reset]),
            );
        }
    }
}

/// As in `6m0s`, rounded up.
fn go_duration(duration: Duration) -> HeaderValue {
    let seconds = duration.as_secs_f64().ceil() as u64;
    let text = match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, 0, s) => format!("{s}s"),
        (0, m, s) => format!("{m}m{s}s"),
        (h, m, s) => format!("{h}h{m}m{s}s"),
    };
    text.try_into().expect("it is ASCII")
}
