//! Sends an authorized request to its provider, and relays the answer.

use http::Response;

use super::authorize::Authorized;
use super::scan::Body;
use super::{Exchange, Outcome, reply};
use crate::dialects::{Format, Usage};
use crate::error::ApiError;
use crate::keys::Permit;
use crate::moment::Moment;
use crate::payload::Edits;
use crate::providers::{Access, Call};
use crate::server::headers;
use crate::server::meter::Meter;
use crate::server::relay::{self, Relay};
use crate::upstream::Incoming;

pub async fn dispatch(request: Authorized) -> Outcome {
    let Authorized {
        exchange,
        permit,
        body,
        ..
    } = request;
    let Body { payload, received } = &*body;
    let format = Format::of(payload.operation().endpoint);
    if let Some(reason) = permit.cutoff() {
        return Err(reason.into());
    }
    permit.target().provider().site.check_speaks(format)?;
    let access = access(&permit)?;
    if let Some(max_chars) = exchange.view.config.logging.message_preview {
        exchange.record.log_messages(payload.bytes(), max_chars);
    }

    let naming = headers::naming(permit.target());
    let edits = permit.target().edits_for(payload);
    let estimated_input = Usage::estimate_tokens(payload.text_bytes());
    let (gateway, record) = (exchange.gateway, exchange.record.clone());
    let mut meter = Meter::start(gateway, record, permit, estimated_input, received.elapsed());
    let answer = send(&exchange, &access, &body, &meter, &edits).await;

    let envelope = exchange.envelope();
    let relay = Relay {
        allowance: &gateway.allowance,
        format,
        envelope,
        is_stream_expected: payload.streams(),
        withholds_usage: edits.asks_for_usage,
        idle: access.timeouts().idle,
        access,
        keep_alive: exchange.view.config.server.timeouts.keep_alive,
    };
    // However long the answer takes, the request is no longer needed.
    drop((exchange, body));
    let mut reply = match answer {
        Ok(response) => relay.pass_on(response, meter).await,
        Err(error) => {
            meter.failed(&error);
            reply::error(&error, envelope)
        }
    };
    reply.headers_mut().extend(naming);
    Ok(reply)
}

fn access(permit: &Permit) -> Result<Access, ApiError> {
    let (target, now) = (permit.target(), Moment::now());
    if target.provider().site.kind.is_echo() {
        return Ok(Access::Echo);
    }
    let accounts = target.accounts(permit.caller().tenant());
    let account = (accounts.and_then(|accounts| accounts.in_turn(now).next()))
        .ok_or_else(|| ApiError::NoCredential(target.provider().name().to_string()))?;
    if let Some(credential) = &account.credential {
        credential.last_use.note(now);
    }
    Ok(Access::Account(account.clone()))
}

async fn send(
    exchange: &Exchange,
    access: &Access,
    Body { payload, .. }: &Body,
    meter: &Meter,
    edits: &Edits,
) -> Result<Response<Incoming>, ApiError> {
    let call = Call {
        payload,
        target: meter.permit().target(),
        query: headers::query_going_up(exchange.head.uri.query()),
        edits,
    };
    let headers = || headers::going_up(&exchange.head.headers, payload.content_type());
    // A stream is open, as far as its key goes, from when it is asked for.
    let cutoff = async { meter.permit().until_cut_off().await };
    tokio::select! {
        biased;
        reason = cutoff, if payload.streams() => Err(reason.into()),
        sent = access.send(&call, headers) => sent.map_err(|f| relay::explain(f, meter)),
    }
}
