//! Sends an authorized request to its provider, and relays the answer.

use http::Response;

use super::authorize::Authorized;
use super::scan::Body;
use super::{Exchange, Outcome, reply};
use crate::dialects::{Format, Usage};
use crate::error::ApiError;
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
    let provider = permit.target().provider();
    let access = provider.access(format)?;
    if let Some(max_chars) = exchange.config.logging.message_preview {
        exchange.record.log_messages(payload.bytes(), max_chars);
    }

    let naming = headers::naming(permit.target());
    let asks_for_usage = payload.streams_without_usage() && provider.takes_stream_options();
    let estimated_input = Usage::estimate_tokens(payload.text_bytes());
    let (gateway, record) = (exchange.gateway, exchange.record.clone());
    let mut meter = Meter::start(gateway, record, permit, estimated_input, received.elapsed());
    let answer = send(&exchange, &access, &body, &meter, asks_for_usage).await;

    let envelope = exchange.envelope();
    let relay = Relay {
        allowance: &gateway.allowance,
        format,
        envelope,
        is_stream_expected: payload.streams(),
        withholds_usage: asks_for_usage,
        redactor: access.redactor(),
        idle: access.timeouts().idle,
        keep_alive: exchange.config.server.timeouts.keep_alive,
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

async fn send(
    exchange: &Exchange,
    access: &Access,
    Body { payload, .. }: &Body,
    meter: &Meter,
    asks_for_usage: bool,
) -> Result<Response<Incoming>, ApiError> {
    let call = Call {
        payload,
        model: meter.permit().target().model(),
        query: headers::query_going_up(exchange.head.uri.query()),
        asks_for_usage,
    };
    let headers = || headers::going_up(&exchange.head.headers, payload.content_type());
    // A stream is open, as far as its key goes, from when it is asked for.
    let cutoff = async { meter.permit().cutoff().tripped().await };
    tokio::select! {
        biased;
        reason = cutoff, if payload.streams() => Err(reason.into()),
        sent = access.send(&call, headers) => sent.map_err(|f| relay::explain(f, meter)),
    }
}
