//! Tells a client which limit stopped its request, and what to do.

use std::time::Duration;

use crate::limits::{
    Level, Limit, LimitCheck, LimitStatus, ReservationRequest, Shortfall, WindowName,
};
use crate::types::ApiError;
use crate::types::Money;
use crate::types::UnixMicros;

/// SDKs sleep through a `retry-after`, so a longer wait is a final refusal.
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const BUSY_RETRY: Duration = Duration::from_secs(1);

/// Of several shortfalls, the one that lasts longest is told.
pub fn refusal(
    claim: &ReservationRequest<'_>,
    readings: &[LimitStatus],
    now: UnixMicros,
) -> ApiError {
    let shortfalls =
        (claim.checks.iter().zip(readings)).filter_map(|(ask, r)| Some((ask, r, r.shortfall?)));
    let (ask, reading, shortfall) = shortfalls
        .max_by_key(|(_, _, shortfall)| match shortfall {
            Shortfall::Busy => (0, now),
            Shortfall::Until(at) => (1, *at),
            Shortfall::Never => (2, now),
            Shortfall::Spent | Shortfall::Unknown => (3, now),
        })
        .expect("a claim is refused for a shortfall");
    let limit = describe_limit(ask);
    let limited = |message, retry_after| ApiError::RateLimited {
        message,
        retry_after,
    };
    match shortfall {
        Shortfall::Busy => limited(
            format!("{limit} is taken up by requests under way. Try again when one has ended."),
            Some(BUSY_RETRY),
        ),
        Shortfall::Until(at) => match at.since(now) {
            wait if wait <= LONGEST_RETRY => {
                let seconds = wait.as_secs_f64().ceil();
                limited(
                    format!("{limit} is used up. Try again in {seconds} s."),
                    Some(wait),
                )
            }
            _ => limited(format!("{limit} is used up. Try again at {at}."), None),
        },
        Shortfall::Never => limited(
            format!(
                "{limit} is less than this one request needs, so it is too large ever to fit. Send less."
            ),
            None,
        ),
        Shortfall::Unknown => ApiError::LimitsUnavailable,
        Shortfall::Spent => ApiError::QuotaExceeded(spent(&limit, ask, reading, claim)),
    }
}

fn spent(
    limit: &str,
    ask: &LimitCheck<'_>,
    reading: &LimitStatus,
    claim: &ReservationRequest<'_>,
) -> String {
    let outlook = match reading.resets_at {
        Some(at) => format!("It resets at {at}; until then, ask the operator for more."),
        None => "It never resets; ask the operator for more.".to_owned(),
    };
    let left = Money::from_nanos(reading.remaining);
    match (&ask.limit, claim.worst_case.filter(|_| left > Money::ZERO)) {
        (Limit::Budget(_), Some(worst)) => {
            let way_out = match worst.is_input_to_blame(left) {
                true => {
                    " Its input is what does not fit: send less, or have the budget set to `mode: soft`."
                }
                false => "",
            };
            format!(
                "{limit} has ${left} left, and this request could cost ${}.{way_out} {outlook}",
                worst.least()
            )
        }
        (Limit::Budget(_), None) => format!("{limit} is spent: $0.00 is left. {outlook}"),
        _ => format!("{limit} is spent. {outlook}"),
    }
}

pub fn describe_limit(ask: &LimitCheck<'_>) -> String {
    let whose = match ask.level {
        Level::Key => "This key's",
        Level::Identity => "This identity's",
        Level::Organization => "The organization's",
        Level::Credential => "The provider credential's",
    };
    let what = match &ask.limit {
        Limit::Window {
            name, span, limit, ..
        } => {
            let unit = if *name == WindowName::Tokens {
                "tokens"
            } else {
                "requests"
            };
            match *span {
                UnixMicros::MINUTE => format!("limit of {limit} {unit} a minute"),
                UnixMicros::DAY => format!("limit of {limit} {unit} a day"),
                span => format!("limit of {limit} {unit} in {} s", span as f64 / 1e6),
            }
        }
        Limit::Concurrency { limit } => format!("limit of {limit} concurrent requests"),
        Limit::Credits { .. } => "balance of credits".to_owned(),
        Limit::Budget(budget) => format!("budget of {budget}"),
    };
    format!("{whose} {what}")
}
