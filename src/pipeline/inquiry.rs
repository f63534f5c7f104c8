//! What is known of a request on its way to a provider.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, HeaderName, Method, Uri};

use super::headers::Notices;
use super::ticket::Ticket;
use crate::auth::Principal;
use crate::protocols::Format;
use crate::providers::Resolver;
use crate::request_body::RequestBody;
use crate::routing::RoutingDecision;
use crate::secret::mask_own;
use crate::state::{AppState, Snapshot};
use crate::telemetry::RequestRecord;

const MAX_USER_BYTES: usize = 256;
const END_USER: HeaderName = HeaderName::from_static("x-gateway-user");

pub struct Inquiry {
    pub gateway: &'static AppState,
    pub view: Arc<Snapshot>,
    pub record: Arc<RequestRecord>,
    pub sent: Sent,
    /// For the client: how its request was routed, and what is left of its limits.
    pub notices: Notices,
    pub(super) purpose: Purpose,
    /// It is decided as any other, and takes and counts nothing.
    pub(super) is_dry_run: bool,
    pub(super) user: Option<Arc<str>>,
    /// Held from before routing until a place is found.
    pub(super) ticket: Option<Box<Ticket>>,
    pub(super) decision: Option<Box<RoutingDecision>>,
}

/// The request as it came.
pub struct Sent {
    pub payload: RequestBody,
    pub headers: HeaderMap,
    pub uri: Uri,
    /// When its last byte came. From then on, time is the gateway's own.
    pub received: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Client,
    /// Routing's call for a client's request. The key pays, but it is not a second request.
    Routing,
    /// The gateway's own call, which is on nobody's books.
    Own,
}

impl Inquiry {
    /// Boxed, since every step hands it on.
    pub fn of_client(
        gateway: &'static AppState,
        view: Arc<Snapshot>,
        record: Arc<RequestRecord>,
        sent: Sent,
    ) -> Box<Self> {
        Box::new(Self {
            gateway,
            view,
            record,
            user: end_user(&sent),
            sent,
            notices: Notices::new(),
            purpose: Purpose::Client,
            is_dry_run: false,
            ticket: None,
            decision: None,
        })
    }

    /// For a request that no client has sent. It has no line in the access log.
    pub(super) fn made_up(
        gateway: &'static AppState,
        view: Arc<Snapshot>,
        payload: RequestBody,
    ) -> Box<Self> {
        let sent = Sent {
            payload,
            headers: HeaderMap::new(),
            uri: Uri::default(),
            received: Instant::now(),
        };
        Self::of_client(
            gateway,
            view,
            RequestRecord::new(Method::POST, false).into(),
            sent,
        )
    }

    pub fn format(&self) -> Format {
        Format::of(self.sent.payload.operation().kind)
    }

    /// The name to resolve: its route's model, or else the one that it sent.
    pub(super) fn model(&self) -> Option<&str> {
        match &self.decision {
            Some(decision) => Some(&decision.route().model),
            None => self.sent.payload.model(),
        }
    }

    pub(super) fn providers(&self, caller: &Principal) -> Resolver<'_> {
        self.view.providers.for_tenant(caller.tenant())
    }
}

fn end_user(sent: &Sent) -> Option<Arc<str>> {
    let header = sent.headers.get(END_USER).filter(|value| !value.is_empty());
    let header = header.map(|value| String::from_utf8_lossy(value.as_bytes()));
    let user = sent.payload.end_user().or(header)?;
    let user = mask_own(&user[..user.floor_char_boundary(MAX_USER_BYTES)]);
    Some(user.replace(char::is_control, "\u{FFFD}").into())
}
