//! Sends a request that has its reservation to the provider, and relays the answer.

use http::Response;

use super::reserve::{Reservation, Reserved};
use super::scan::Body;
use super::{Exchange, Outcome, reply};
use crate::dialects::Format;
use crate::error::ApiError;
use crate::providers::Call;
use crate::server::headers;
use crate::server::relay::{self, Relay};
use crate::upstream::Incoming;

pub async fn dispatch(request: Reserved) -> Outcome {
    let Reserved {
        exchange,
        body,
        reservation,
        ..
    } = request;
    let payload = &body.payload;
    if let Some(max_chars) = exchange.view.config.logging.message_preview {
        exchange.record.log_messages(payload.bytes(), max_chars);
    }
    let answer = send(&exchange, &body, &reservation).await;

    let Reservation {
        mut meter,
        access,
        edits,
        answers,
        headers,
    } = *reservation;
    let envelope = exchange.envelope();
    let relay = Relay {
        allowance: &exchange.gateway.allowance,
        format: Format::of(payload.operation().endpoint),
        envelope,
        answers,
        is_stream_expected: payload.streams(),
        withholds_usage: edits.asks_for_usage,
        idle: access.timeouts().idle,
        access,
        keep_alive: exchange.view.config.server.timeouts.keep_alive,
    };
    // However long the answer takes, the request is no longer needed.
    drop((exchange, body, edits));
    let mut reply = match answer {
        Ok(response) => relay.pass_on(response, meter).await,
        Err(error) => {
            meter.failed(&error);
            reply::error(&error, envelope)
        }
    };
    reply.headers_mut().extend(headers);
    Ok(reply)
}

async fn send(
    exchange: &Exchange,
    Body { payload, .. }: &Body,
    Reservation {
        meter,
        access,
        edits,
        ..
    }: &Reservation,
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
