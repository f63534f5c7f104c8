//! A POST counts only if it comes from one of the console's own pages, and only once.

use std::sync::{LazyLock, Mutex};

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use quick_cache::unsync::Cache;
use uuid::Uuid;

use super::session::{header, host};
use super::visit::Visit;
use crate::secret::Digest;
use crate::sync::lock;

/// The forms that have been sent lately, each under the number that its page gave it.
static SENT: LazyLock<Mutex<Cache<Uuid, ()>>> = LazyLock::new(|| Mutex::new(Cache::new(4096)));

/// By the browser's word. This is all that guards the sign-in itself.
pub fn is_cross_origin(head: &Parts) -> bool {
    match (header(head, "sec-fetch-site"), header(head, "origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != host(head),
        (None, None) => false,
    }
}

pub async fn guard(visit: &Visit, page: impl Future<Output = Response>) -> Response {
    let Some(posted) = &visit.posted else {
        return page.await;
    };
    // Digests, so that the time it takes tells nothing.
    if Digest::of(posted.get("formToken")) != Digest::of(visit.form_token()) {
        let advice = "This form is from another sign-in, so nothing was done. Go back, reload the page and send it again.";
        return visit.trouble(StatusCode::FORBIDDEN, advice).into_response();
    }
    let Ok(number) = posted.get("formNumber").parse() else {
        return page.await;
    };
    if !is_first(number) {
        let advice = "This form has been sent already, so nothing was done a second time.";
        return visit.trouble(StatusCode::CONFLICT, advice).into_response();
    }
    let response = page.await;
    if response.status().is_client_error() {
        lock(&SENT).remove(&number);
    }
    response
}

fn is_first(number: Uuid) -> bool {
    let mut sent = lock(&SENT);
    let is_first = sent.get(&number).is_none();
    sent.insert(number, ());
    is_first
}
