//! One request on its way through the stages.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use http::Request;
use http::request::Parts;
use hyper::body::{Body, Incoming};

use crate::auth::Organization;
use crate::auth::{Principal, VirtualKey};
use crate::config::Config;
use crate::pipeline::{Inquiry, Sent};
use crate::protocols::inbound::Protocol;
use crate::providers::Resolver;
use crate::request_body::RequestBody;
use crate::state::{AppState, Snapshot};
use crate::sync::ConnectionPermit;
use crate::telemetry::RequestRecord;
use crate::telemetry::traces::Trace;

pub struct Exchange {
    pub gateway: &'static AppState,
    pub view: Arc<Snapshot>,
    pub record: Arc<RequestRecord>,
    pub head: Parts,
    pub body: Incoming,
    /// `None` where a trusted proxy's account of it makes no sense.
    pub client: Option<IpAddr>,
    pub seat: Arc<ConnectionPermit>,
}

impl Exchange {
    /// Boxed, since every stage hands it on.
    pub fn new(
        gateway: &'static AppState,
        peer: IpAddr,
        seat: Arc<ConnectionPermit>,
        request: Request<Incoming>,
    ) -> Box<Self> {
        let (head, body) = request.into_parts();
        let view = gateway.snapshot();
        let record = RequestRecord::new(head.method.clone(), view.config.logging.access);
        let client = client_address(&view.config, peer, &head);
        let mut facts = record.facts();
        (facts.client, facts.work) = (client, body.is_end_stream().then(|| seat.begin_request()));
        drop(facts);
        Box::new(Self {
            gateway,
            view,
            record: record.into(),
            head,
            body,
            client,
            seat,
        })
    }

    /// `received` is when the last byte of its `payload` came.
    pub fn into_inquiry(self, payload: RequestBody, received: Instant) -> Box<Inquiry> {
        let sent = Sent {
            payload,
            headers: self.head.headers,
            uri: self.head.uri,
            received,
        };
        Inquiry::of_client(self.gateway, self.view, self.record, sent)
    }

    pub fn begin_trace(&self) {
        if self.view.config.collector.is_some() {
            self.record.facts().trace = Trace::of_client(&self.head.headers, &self.gateway.spans);
        }
    }

    /// Puts the request down to `key`, and gives that key's organization.
    pub fn note_key(&self, key: &Arc<VirtualKey>) -> Option<&Arc<Organization>> {
        let organization = self.view.records.organizations.get(&key.organization_id);
        let mut facts = self.record.facts();
        facts.key_label = Some(key.label(organization.map(Arc::as_ref)));
        facts.key = Some(key.clone());
        organization
    }

    /// The providers, as they look to the caller's organization.
    pub fn providers(&self, caller: &Principal) -> Resolver<'_> {
        self.view.providers.for_tenant(caller.tenant())
    }

    /// The path without its version. People leave `/v1` out of a base URL, or put it in twice.
    pub fn route(&self) -> &str {
        fn unversioned(path: &str) -> &str {
            let rest = path.strip_prefix("/v1");
            rest.filter(|rest| rest.starts_with('/')).unwrap_or(path)
        }
        unversioned(unversioned(self.head.uri.path()))
    }

    /// The shape in which this client expects errors and model lists.
    pub fn envelope(&self) -> &'static dyn Protocol {
        let route = self.route();
        let is_anthropic = route.starts_with("/messages")
            || route.starts_with("/models") && self.head.headers.contains_key("anthropic-version");
        if is_anthropic {
            &crate::protocols::inbound::Anthropic
        } else {
            &crate::protocols::inbound::OpenAi
        }
    }
}

/// The nearest hop that is not a trusted proxy. Whatever stands to the left of it in
/// `X-Forwarded-For` is that hop's own claim.
fn client_address(config: &Config, peer: IpAddr, head: &Parts) -> Option<IpAddr> {
    let proxies = &config.server.trusted_proxies;
    let is_trusted = |address| proxies.iter().any(|network| network.contains(address));
    if !is_trusted(peer) {
        return Some(peer);
    }
    let mut client = peer;
    let lines = head.headers.get_all("x-forwarded-for").iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|&b| b == b',')) {
        let hop = str::from_utf8(hop).ok()?.trim();
        let with_port = || hop.parse().ok().map(|address: SocketAddr| address.ip());
        client = hop.parse().ok().or_else(with_port)?;
        if !is_trusted(client) {
            break;
        }
    }
    Some(client)
}
