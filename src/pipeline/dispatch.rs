//! Sends a request to its place, and to the next for as long as nothing has reached the client.

use http::{Response, StatusCode};
use serde_json::json;
use tokio::time::timeout;

use super::Inquiry;
use super::headers;
use super::meter::Meter;
use super::relay::{self, Relay, Relayed};
use super::reply::{self, Reply};
use super::reserve::{Attempt, Reservation};
use crate::http_client::{HttpError, ResponseBody};
use crate::protocols::{after_comments, lacks_first_event, transient_error_in};
use crate::providers::{FailureScope, SendError, Target, UpstreamRequest};
use crate::telemetry::traces::AttemptTarget;
use crate::types::ApiError;

/// A first event that is longer than this is no error.
const MAX_HELD_BYTES: usize = 16 << 10;

impl Inquiry {
    pub async fn dispatch(mut self: Box<Self>, mut reservation: Box<Reservation>) -> Reply {
        let notices = std::mem::take(&mut self.notices);
        let mut reply = loop {
            let may_go_on = reservation.may_go_on();
            let Reservation { meter, attempt, .. } = &mut *reservation;
            if attempt.passage.is_estimated() {
                meter.answered(StatusCode::OK);
                break reply::json(
                    StatusCode::OK,
                    &json!({"input_tokens": self.estimate_input()}),
                );
            }
            let mut relay = self.relay(attempt);
            let answer = self
                .send(attempt, meter, may_go_on.then_some(&mut relay))
                .await;
            if !may_go_on {
                // However long the answer takes, the request is no longer needed.
                drop(self);
                break relay.pass_on(answer, reservation.meter).await.into_reply();
            }
            let reply;
            (reply, reservation.meter) = match relay.pass_on(answer, reservation.meter).await {
                Relayed::Whole(reply, meter) if meter.fault().is_some() => (reply, meter),
                relayed => break relayed.into_reply(),
            };
            if !Box::pin(self.reserve_next(&mut reservation)).await {
                break reply;
            }
        };
        (reply.headers_mut()).extend(notices.into_iter().chain(reservation.attempt.notices));
        reply
    }

    fn relay(&self, attempt: &Attempt) -> Relay {
        let access = attempt.place.backend.clone();
        Relay {
            allowance: &self.gateway.memory,
            format: self.format(),
            answers: attempt.answers,
            is_stream_expected: self.sent.payload.streams(),
            withholds_usage: attempt.passage.edits.asks_for_usage,
            way_back: (attempt.passage.translation()).map(|it| Box::new(it.response.clone())),
            idle: access.timeouts().idle,
            access,
            keep_alive: self.view.config.server.timeouts.keep_alive,
            owes_keep_alive: false,
        }
    }

    /// Says whether the request has a trace.
    fn begin_span(&self, attempt: &Attempt, target: &Target) -> bool {
        let (mut facts, account) = (self.record.facts(), attempt.place.backend.upstream());
        let Some(trace) = &mut facts.trace else {
            return false;
        };
        trace.begin_attempt(AttemptTarget {
            api_kind: self.sent.payload.operation().kind,
            provider_type: &target.provider().spec.identity().id,
            provider: target.provider().name().clone(),
            model: target.model().to_owned(),
            server: account.map(|it| it.client.base_url().origin().clone()),
        });
        true
    }

    /// With a relay to `hold_back`, an answer counts as begun only once its body has.
    async fn send(
        &self,
        attempt: &Attempt,
        meter: &mut Meter,
        hold_back: Option<&mut Relay>,
    ) -> Result<Response<ResponseBody>, ApiError> {
        let (payload, permit) = (&self.sent.payload, meter.permit());
        let call = UpstreamRequest {
            body: payload,
            target: &permit.targets()[attempt.place.target],
            query: headers::query_going_up(self.sent.uri.query()),
            edits: &attempt.passage.edits,
            translation: attempt.passage.translation(),
        };
        let is_traced =
            self.view.config.collector.is_some() && self.begin_span(attempt, call.target);
        let headers = || {
            let mut headers =
                headers::going_up(&self.sent.headers, payload.content_type(), call.translation);
            if is_traced && let Some(trace) = &self.record.facts().trace {
                trace.propagate(&mut headers);
            }
            headers
        };
        let sending = async {
            let mut answer = attempt.place.backend.send(&call, headers).await?;
            let trouble = match hold_back.filter(|_| answer.status().is_success()) {
                Some(relay) => Box::pin(await_beginning(answer.body_mut(), relay)).await?,
                None => None,
            };
            Ok((answer, trouble))
        };
        // A stream is open, as far as its key goes, from when it is asked for.
        let cutoff = async { permit.until_cut_off().await };
        let sent = tokio::select! {
            biased;
            reason = cutoff, if payload.streams() => return Err(reason.into()),
            sent = sending => sent,
        };
        let explain = |why| match why {
            SendError::Failed(failure) => relay::explain(failure, meter),
            SendError::NoToken(error) => relay::explain_no_token(error.is_rejection, meter),
        };
        match sent.map_err(explain)? {
            (answer, None) => Ok(answer),
            (_, Some(excerpt)) => {
                meter.note_fault(FailureScope::DEPLOYMENT);
                Err(ApiError::Provider {
                    provider: meter.provider_name(),
                    status: StatusCode::BAD_GATEWAY,
                    excerpt,
                })
            }
        }
    }
}

/// Gives the provider's words, if its answer opens with an error that another place may not have.
/// A stream's client is not kept waiting past its first keep-alive.
async fn await_beginning(
    body: &mut ResponseBody,
    relay: &mut Relay,
) -> Result<Option<String>, HttpError> {
    let patience = relay.access.timeouts().first_byte.min(relay.idle);
    let must_speak_first = relay.is_stream_expected && relay.keep_alive < patience;
    let wait = if must_speak_first {
        relay.keep_alive
    } else {
        patience
    };
    let streams = relay.is_stream_expected;
    let is_enough =
        |start: &[u8]| !streams || start.len() > MAX_HELD_BYTES || !lacks_first_event(start);
    match timeout(wait, body.peek(is_enough)).await {
        Ok(Ok(start))
            if streams && start.len() <= MAX_HELD_BYTES && after_comments(&start).is_empty() =>
        {
            Err(HttpError::Lost("the stream is empty".into()))
        }
        Ok(start) => Ok(transient_error_in(&start?).map(|it| relay.excerpt(it.as_bytes()))),
        Err(_) if must_speak_first => {
            relay.owes_keep_alive = true;
            Ok(None)
        }
        Err(_) => Err(HttpError::Timeout),
    }
}
