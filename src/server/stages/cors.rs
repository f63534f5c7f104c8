//! Lets pages from `server.cors_origins` call the gateway.

use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use super::reply::{self, Reply};
use super::{Exchange, Next, Outcome};

pub async fn cors(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    let allowed = &exchange.view.config.server.cors_origins;
    let is_on = !allowed.is_empty();
    let head = &exchange.head;
    let origin = (head.headers.get(ORIGIN).cloned())
        .filter(|origin| allowed.iter().any(|one| one == "*" || one == origin));
    let is_preflight =
        head.method == Method::OPTIONS && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);

    let mut reply = if is_preflight && origin.is_some() {
        preflight(head)
    } else {
        next.run(exchange).await?
    };
    let headers = reply.headers_mut();
    if is_on {
        headers.append(VARY, HeaderValue::from_static("origin"));
    }
    if let Some(origin) = origin {
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
    }
    Ok(reply)
}

fn preflight(head: &Parts) -> Reply {
    let mut reply = Response::new(reply::whole(""));
    *reply.status_mut() = StatusCode::NO_CONTENT;
    let headers = reply.headers_mut();
    let methods = HeaderValue::from_static("GET, POST, PUT, DELETE");
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, methods);
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    // A wildcard would not cover `authorization`.
    if let Some(asked) = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    reply
}
