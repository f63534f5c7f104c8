//! What is known of one request. Its access line and its spans are written when the last holder lets go, which
//! for a stream is when it ends.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use http::{HeaderValue, Method};
use tracing::Level;

use super::log;
use super::traces::Trace;
use crate::auth::VirtualKey;
use crate::protocols::{Usage, transcript};
use crate::secret::mask_own;
use crate::sync::{ActiveRequest, lock};
use crate::types::Money;
use crate::types::UnixMicros;

/// `req_`, then 52 bits of time and 44 random ones as hex, so that ids sort as requests came. Always
/// the gateway's own, so that it can be trusted in logs.
#[derive(Clone, Copy)]
pub struct RequestId([u8; 28]);

impl RequestId {
    const RANDOM_BITS: u32 = 44;

    pub fn generate() -> Self {
        Self::at(
            UnixMicros::now(),
            rand::random::<u64>() >> (64 - Self::RANDOM_BITS),
        )
    }

    /// Sorts before every id from `moment` on, and after every earlier one.
    pub fn first_at(moment: UnixMicros) -> Self {
        Self::at(moment, 0)
    }

    fn at(moment: UnixMicros, random: u64) -> Self {
        let time = moment.0.clamp(0, (1 << 52) - 1) as u128;
        let bits = time << Self::RANDOM_BITS | u128::from(random);
        let mut id = *b"req_000000000000000000000000";
        hex::encode_to_slice(&bits.to_be_bytes()[4..], &mut id[4..]).expect("the sizes agree");
        Self(id)
    }

    pub fn time_in(id: &str) -> Option<UnixMicros> {
        i64::from_str_radix(id.get(4..17)?, 16).ok().map(UnixMicros)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("an id is ASCII")
    }

    pub fn to_header(self) -> HeaderValue {
        HeaderValue::from_bytes(&self.0).expect("an id is ASCII")
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

pub struct RequestRecord {
    pub id: RequestId,
    pub started: Instant,
    method: Method,
    facts: Mutex<Facts>,
}

#[derive(Default)]
pub struct Facts {
    pub is_logged: bool,
    pub client: Option<IpAddr>,
    /// The route that matched: never the client's own text.
    pub route: Option<&'static str>,
    pub key: Option<Arc<VirtualKey>>,
    /// The key's name, after its organization's.
    pub key_label: Option<Arc<str>>,
    pub user: Option<Arc<str>>,
    /// Set once the body has been read.
    pub request_bytes: Option<usize>,
    /// From then on, and for as long as the record lives, its connection is not closed as idle.
    pub work: Option<ActiveRequest>,
    pub model: Option<String>,
    pub provider: Option<Arc<str>>,
    pub streams: bool,
    /// `None` while the client waits, and so also if it hangs up.
    pub status: Option<u16>,
    pub error: Option<&'static str>,
    pub usage: Option<Usage>,
    /// `None` where the price is not known.
    pub cost: Option<Money>,
    pub is_estimated: bool,
    pub first_byte: Option<Duration>,
    /// Before the one that these facts are of.
    pub failed_attempts: u32,
    pub trace: Option<Box<Trace>>,
}

impl Facts {
    /// The route of a call that routing makes.
    pub const ROUTING: &str = "routing";

    /// Puts a call that routing makes down to the key of the request that it is for.
    pub fn stand_for_routing(&mut self, request: &Self) {
        (self.is_logged, self.route) = (request.is_logged, Some(Self::ROUTING));
        self.trace = request.trace.as_ref().map(|trace| trace.child());
        (self.key, self.key_label) = (request.key.clone(), request.key_label.clone());
    }
}

impl RequestRecord {
    /// nginx's status for a client that hung up.
    pub const CLIENT_CLOSED: u16 = 499;

    pub fn new(method: Method, is_logged: bool) -> Self {
        Self {
            id: RequestId::generate(),
            started: Instant::now(),
            method,
            facts: Mutex::new(Facts {
                is_logged,
                ..Facts::default()
            }),
        }
    }

    pub fn facts(&self) -> MutexGuard<'_, Facts> {
        lock(&self.facts)
    }

    /// Logs the role and the first `max_chars` characters of each message in `request`.
    pub fn log_messages(&self, request: &[u8], max_chars: usize) {
        transcript::each_turn(request, |turn| {
            // Masked before it is cut, since a part of a key would not be recognised.
            let start = |text: &str, n| mask_own(text).chars().take(n).collect::<String>();
            log::write(Level::INFO, "message", |line| {
                line.word("request_id", self.id.as_str());
                line.text("role", &start(&turn.role, 32));
                line.text("content", &start(&turn.text(), max_chars));
            });
        });
    }
}

impl Drop for RequestRecord {
    fn drop(&mut self) {
        let mut facts = self.facts();
        if let Some(trace) = facts.trace.take() {
            trace.finish(self.id, self.method.as_str(), &facts);
        }
        if !facts.is_logged {
            return;
        }
        // The method is the client's own text, of any length.
        let method = self.method.as_str();
        log::write(Level::INFO, "request", |line| {
            line.word("request_id", self.id.as_str());
            line.text("method", &method[..method.len().min(8)]);
            line.word("route", facts.route.unwrap_or("-"));
            line.number("status", facts.status.unwrap_or(Self::CLIENT_CLOSED).into());
            let texts = [
                ("error", facts.error),
                ("key", facts.key_label.as_deref()),
                ("model", facts.model.as_deref()),
                ("provider", facts.provider.as_deref()),
            ];
            for (name, text) in texts {
                if let Some(text) = text {
                    line.text(name, text);
                }
            }
            if let Some(usage) = facts.usage {
                line.flag("streaming", facts.streams);
                line.number("prompt_tokens", usage.input);
                line.number("completion_tokens", usage.output);
                line.number("cached_tokens", usage.cache_read);
                match facts.cost {
                    Some(cost) => line.dollars("cost_usd", cost),
                    None => line.flag("unpriced", true),
                }
            }
            if facts.failed_attempts > 0 {
                line.number("failed_attempts", facts.failed_attempts.into());
            }
            if facts.is_estimated {
                line.flag("estimated", true);
            }
            if let Some(first_byte) = facts.first_byte {
                line.milliseconds("first_byte_ms", first_byte);
            }
            line.milliseconds("duration_ms", self.started.elapsed());
            if let Some(client) = facts.client {
                line.address("client", client);
            }
        });
    }
}
