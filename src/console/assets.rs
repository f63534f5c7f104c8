//! The stylesheet, script and icon, embedded in the binary.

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

/// The URL changes with the contents of the files, so browsers can cache them.
pub fn url(name: &str) -> String {
    static VERSION: LazyLock<String> =
        LazyLock::new(|| Digest::sha256(FILES.map(|(.., text)| text).concat()).to_string());
    format!("/console/assets/{name}?v={}", &VERSION[..12])
}

pub fn serve(path: &str) -> Option<Response> {
    let name = path.strip_prefix("/console/assets/")?;
    let (_, content_type, text) = FILES.into_iter().find(|(known, ..)| *known == name)?;
    Some(
        (
            [
                (CONTENT_TYPE, content_type),
                (CACHE_CONTROL, "max-age=86400"),
            ],
            text,
        )
            .into_response(),
    )
}
