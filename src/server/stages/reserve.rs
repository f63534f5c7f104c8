//! Takes what the request needs from every limit and budget that applies, all or none.

use std::sync::Arc;

use http::HeaderName;

use super::authorize::Authorized;
use super::observe::refuse;
use super::scan::Body;
use super::{Exchange, Next, Outcome};
use crate::dialects::Format;
use crate::endpoint::Operation;
use crate::error::ApiError;
use crate::gateway::Gateway;
use crate::keys::{Permit, refusal};
use crate::limits::{Claim, Decision, Fit, Holder, Holds, Meter as Gauge, Meters};
use crate::moment::Moment;
use crate::payload::{Edits, Payload};
use crate::providers::Access;
use crate::secret::mask_own;
use crate::server::headers::{self, Notices};
use crate::server::meter::Meter;
use crate::usage::{Forecast, Outlook};

const MAX_USER_BYTES: usize = 256;
const LOWERED_CAP: HeaderName = HeaderName::from_static("x-gateway-max-tokens");
const END_USER: HeaderName = HeaderName::from_static("x-gateway-user");

pub struct Reserved {
    pub exchange: Box<Exchange>,
    pub body: Box<Body>,
    pub reservation: Box<Reservation>,
    _sealed: (),
}

pub struct Reservation {
    /// Gives back what is reserved, however the request ends.
    pub meter: Box<Meter>,
    pub access: Access,
    pub edits: Edits,
    /// How many answers are asked for.
    pub answers: u64,
    /// For the client: where its request went, and what is left of its limits.
    pub headers: Notices,
}

pub async fn reserve(request: Authorized, next: impl Next<Reserved>) -> Outcome {
    let Authorized {
        exchange,
        permit,
        body,
        ..
    } = request;
    let mut headers = Notices::new();
    // Boxed, so that a request does not carry room for it while it waits for its answer.
    match Box::pin(reservation(&exchange, permit, &body, &mut headers)).await {
        Ok(reservation) => {
            let reserved = Reserved {
                exchange,
                body,
                reservation,
                _sealed: (),
            };
            next.run(reserved).await
        }
        Err(error) => {
            let mut reply = refuse(
                exchange.gateway,
                &exchange.record,
                exchange.envelope(),
                &error,
            );
            reply.headers_mut().extend(headers);
            Ok(reply)
        }
    }
}

/// `headers` gets the state of the key's limits, also if it is refused.
async fn reservation(
    exchange: &Exchange,
    permit: Permit,
    Body { payload, received }: &Body,
    headers: &mut Notices,
) -> Result<Box<Reservation>, ApiError> {
    let (gateway, target, now) = (exchange.gateway, permit.target(), Moment::now());
    let site = &target.provider().site;
    if let Some(reason) = permit.cutoff() {
        return Err(reason.into());
    }
    site.check_speaks(Format::of(payload.operation().endpoint))?;
    let user = end_user(exchange, payload);
    exchange.record.facts().user = user.clone();

    let mut edits = target.edits_for(payload);
    let is_metered = *payload.operation() != Operation::COUNT_TOKENS;
    let budgets: Vec<_> = permit.budgets().filter(|_| is_metered).collect();
    let forecast = Forecast::of(
        payload,
        &edits,
        target,
        &exchange.view.config.prices,
        !budgets.is_empty(),
    );
    let tokens = forecast.demand.likely_input();
    let mut claim = match is_metered {
        true => permit.claim(
            gateway.keys.identity_of(permit.caller().key()).as_deref(),
            tokens,
        ),
        false => Claim::default(),
    };
    if !budgets.is_empty() {
        let worst_case = forecast.worst_case(target);
        let worst_case =
            worst_case.ok_or_else(|| ApiError::ModelUnpriced(target.requested().to_owned()))?;
        for (holder, id, budget) in budgets.into_iter().filter(|_| !worst_case.is_free()) {
            claim.ask(holder, id, Gauge::Budget(budget));
        }
        (claim.user, claim.worst_case) = (user.as_deref().unwrap_or_default(), Some(worst_case));
    }

    let (access, Decision { readings, grant }) = ask(
        gateway,
        &permit,
        &mut claim,
        is_metered.then_some(tokens),
        now,
    )
    .await?;
    headers::rate_limits(&claim, &readings, now, headers);
    let (holds, fit): (Holds, Fit) = grant.ok_or_else(|| refusal(&claim, &readings, now))?;
    if let Some(cap) = fit.lowered_cap {
        edits.lower_output_cap(payload, site.kind.output_cap.name(), cap);
        headers.push((LOWERED_CAP, cap.into()));
    }
    if let Some(credential) = access
        .account()
        .and_then(|account| account.credential.as_ref())
    {
        credential.last_use.note(now);
    }
    headers.extend(headers::naming(target));
    let answers = forecast.demand.answers;
    let outlook = is_metered.then(|| Outlook::of(forecast, fit));
    let (record, overhead) = (exchange.record.clone(), received.elapsed());
    Ok(Box::new(Reservation {
        meter: Meter::start(gateway, record, permit, outlook, holds, overhead),
        access,
        edits,
        answers,
        headers: std::mem::take(headers),
    }))
}

/// Tries the accounts in turn, for as long as only an account's own limits stand in the way.
/// `tokens` is `None` for a request that counts against none.
async fn ask(
    gateway: &Gateway,
    permit: &Permit,
    claim: &mut Claim<'_>,
    tokens: Option<u64>,
    now: Moment,
) -> Result<(Access, Decision), ApiError> {
    let target = permit.target();
    if target.provider().site.kind.is_echo() {
        return Ok((Access::Echo, gateway.meters.reserve(claim, now).await));
    }
    let (own_asks, mut last) = (claim.asks.len(), None);
    let accounts = target.accounts(permit.caller().tenant());
    for account in accounts
        .map(|accounts| accounts.in_turn(now))
        .into_iter()
        .flatten()
    {
        claim.asks.truncate(own_asks);
        if let Some((credential, tokens)) = account.credential.as_ref().zip(tokens) {
            claim.ask_within(
                Holder::Credential,
                credential.id,
                &credential.limits,
                tokens,
            );
        }
        let decision = gateway.meters.reserve(claim, now).await;
        let is_keys_own = decision.readings[..own_asks]
            .iter()
            .any(|r| r.shortfall.is_some());
        let is_decided = decision.grant.is_some() || is_keys_own;
        last = Some((Access::Account(account.clone()), decision));
        if is_decided {
            break;
        }
    }
    last.ok_or_else(|| ApiError::NoCredential(target.provider().name().to_string()))
}

fn end_user(exchange: &Exchange, payload: &Payload) -> Option<Arc<str>> {
    let header = exchange
        .head
        .headers
        .get(END_USER)
        .filter(|value| !value.is_empty());
    let user =
        (payload.end_user()).or(header.map(|value| String::from_utf8_lossy(value.as_bytes())))?;
    let user = mask_own(&user[..user.floor_char_boundary(MAX_USER_BYTES)]);
    Some(user.replace(char::is_control, "\u{FFFD}").into())
}
