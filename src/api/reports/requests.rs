//! `/api/v1/ai/requests`

use serde::Deserialize;
use utoipa::IntoParams;

use super::{Scope, given, up_to_date};
use crate::api::access::Reader;
use crate::api::input::Query;
use crate::api::output::Answer;
use crate::api::paging::{Page, Paging};
use crate::store::{LoggedRequest, RequestFilter};

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct Filter {
    request_id: Option<String>,
    /// A key's name.
    key: Option<String>,
    model: Option<String>,
    status: Option<u16>,
    /// Only those with a status of 400 or more.
    failed: Option<bool>,
    /// `total` counts no further than this, which is quicker in a long log.
    count_up_to: Option<u32>,
}

/// List requests and refusals, newest first
#[utoipa::path(get, path = "/api/v1/ai/requests", tag = "requests", params(Paging, Scope, Filter),
    responses((status = OK, body = Page<LoggedRequest>)))]
pub async fn list(
    session: Reader,
    Query(paging): Query<Paging>,
    Query(scope): Query<Scope>,
    Query(filter): Query<Filter>,
) -> Answer<Page<LoggedRequest>> {
    let ((), is_descending) = paging.sort(&[("createdAt", ())])?;
    let filter = RequestFilter {
        selection: scope.selection(&session)?,
        request_id: given(&filter.request_id),
        key_name: given(&filter.key),
        model: given(&filter.model),
        status: filter.status,
        only_failures: filter.failed == Some(true),
        is_descending,
        // One past the page, so that `hasMore` stays true to its name.
        count_up_to: (filter.count_up_to).map(|most| most.max(paging.one_past_the_page())),
    };
    let (store, _turn) = up_to_date(&session).await?;
    let (rows, total) = store
        .requests(&filter, paging.limit(), paging.offset())
        .await?;
    Ok(paging.page(rows, total))
}
