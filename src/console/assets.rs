//! The files that pages load.

use std::sync::LazyLock;

use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use crate::secret::Digest;

const FILES: [(&str, &str, &str); 3] = [
    (
        "console.css",
        "text/css; charset=utf-8",
        include_str!("assets/console.css"),
    ),
    (
        "console.js",
        "text/javascript; charset=utf-8",
        include_str!("assets/console.js"),
    ),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

/// It changes with the files, so a browser may keep them.
pub fn url(name: &str) -> String {
    static VERSION: LazyLock<String> =
        LazyLock::new(|| Digest::of(FILES.map(|(.., text)| text).concat()).to_string());
    format!("/console/assets/{name}?v={}", &VERSION[..12])
}

pub fn at(path: &str) -> Option<Response> {
    let name = path.strip_prefix("/console/assets/")?;
    let (_, kind, text) = FILES.into_iter().find(|(known, ..)| *known == name)?;
    Some(
        (
            [(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=86400")],
            text,
        )
            .into_response(),
    )
}
