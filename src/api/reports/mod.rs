//! `/api/v1/ai/usage`, `/requests` and `/verifications`

mod requests;
mod sums;
mod table;

use serde::Deserialize;
use tokio::sync::{Semaphore, SemaphorePermit};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::AdminError;
use super::access::Session;
use super::error::Named;
use super::input::Id;
use crate::store::{ReportQuery, Store};
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(sums::usage))
        .routes(routes!(sums::verifications))
        .routes(routes!(requests::list))
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct Scope {
    /// A date, a time, or Unix milliseconds.
    from: Option<String>,
    /// The same. A date includes its whole day.
    to: Option<String>,
    key_id: Option<String>,
    organization_id: Option<String>,
}

impl Scope {
    fn selection(&self, session: &Session) -> Result<ReportQuery, AdminError> {
        let view = session.gateway.snapshot();
        let organization =
            given(&self.organization_id).map(|id| session.organization(&view, Some(id)));
        let from = given(&self.from)
            .map(|text| moment(text, 0))
            .transpose()
            .named("from")?;
        let to = given(&self.to)
            .map(|text| moment(text, UnixMicros::DAY))
            .transpose()
            .named("to")?;
        if from.zip(to).is_some_and(|(from, to)| from > to) {
            return Err(AdminError::field("from", "is later than `to`"));
        }
        Ok(ReportQuery {
            organization: organization
                .transpose()?
                .map(|it| it.id)
                .or(session.token.organization_id),
            key: given(&self.key_id).map(|id| Id::parse(id).0),
            from,
            to,
        })
    }
}

/// Forms send a parameter that was left empty.
fn given(parameter: &Option<String>) -> Option<&str> {
    parameter.as_deref().filter(|text| !text.is_empty())
}

fn moment(text: &str, added_to_a_date: i64) -> Result<UnixMicros, &'static str> {
    if let Some(moment) = text
        .parse()
        .ok()
        .filter(|_| text.len() > 8)
        .and_then(UnixMicros::from_unix_ms)
    {
        return Ok(moment);
    }
    // In a query, the `+` of an offset that was not escaped reads as a space.
    let moment = match text.contains('T') {
        true => UnixMicros::parse(&text.replace(' ', "+"))?,
        false => UnixMicros::parse(text)?,
    };
    Ok(UnixMicros(
        moment.0
            + if text.contains(':') {
                0
            } else {
                added_to_a_date
            },
    ))
}

/// The store, with every request in it that has ended. Only two reports run at a time, since
/// each takes a connection and a thread of its own.
async fn up_to_date(
    session: &Session,
) -> Result<(&'static Store, SemaphorePermit<'static>), AdminError> {
    static TURNS: Semaphore = Semaphore::const_new(2);
    let (store, turn) = (session.store()?, TURNS.acquire().await);
    if let Some(storage) = session.gateway.storage {
        storage.flusher.flush().await?;
    }
    Ok((store, turn.expect("it is never closed")))
}
