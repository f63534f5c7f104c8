//! Fetches one large file, following redirects, with a progress bar.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use http::header::{LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Response, Uri};
use http_body::Body;
use http_body_util::BodyExt;
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use crate::http_client::{Connector, HttpClient, HttpError, ResponseBody};

const MAX_REDIRECTS: usize = 10;
const PATIENCE: Duration = Duration::from_secs(300);
const BAR: &str = "{msg} [{bar:30}] {bytes}/{total_bytes}, {eta} left";

/// An error may leave part of the file.
pub async fn download(url: &str, to: &Path, label: &str) -> anyhow::Result<()> {
    let (mut body, checksum) = open(url).await?;
    let length = body.size_hint().exact();
    let size = length.map_or("of unknown size".into(), |n| HumanBytes(n).to_string());
    // The bar is drawn only on a terminal.
    tracing::info!("downloading {label} ({size})");
    let bar = (length.map_or_else(ProgressBar::no_length, ProgressBar::new))
        .with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "))
        .with_message(label.to_owned())
        .with_finish(ProgressFinish::AndClear);
    let (mut file, mut hash) = (File::create(to)?, Sha256::new());
    while let Some(frame) = timeout(PATIENCE, body.frame())
        .await
        .or(Err(HttpError::Timeout))?
    {
        let bytes = frame?.into_data().unwrap_or_default();
        file.write_all(&bytes)?;
        hash.update(&bytes);
        bar.inc(bytes.len() as u64);
    }
    let is_intact = checksum.is_none_or(|expected| expected == *hash.finalize());
    ensure!(is_intact, "what came does not match its checksum");
    Ok(file.sync_all()?)
}

/// The body, and its SHA-256 if the hub has told it on the way.
async fn open(url: &str) -> anyhow::Result<(ResponseBody, Option<[u8; 32]>)> {
    let (mut url, mut checksum) = (url.to_owned(), None);
    let connector = Connector::default();
    for _ in 0..MAX_REDIRECTS {
        let (origin, answer) = get(&url, &connector).await?;
        let header = |name: &str| answer.headers().get(name)?.to_str().ok();
        let told = || hex::decode(header("x-linked-etag")?.trim_matches('"')).ok();
        checksum = checksum.or_else(|| told()?.try_into().ok());
        let status = answer.status();
        let next = match header(LOCATION.as_str()).filter(|_| status.is_redirection()) {
            Some(path) if path.starts_with('/') => origin + path,
            Some(elsewhere) => elsewhere.to_owned(),
            None if status == 200 => return Ok((answer.into_body(), checksum)),
            None => bail!("the hub answered {status}; check the model's name"),
        };
        let is_downgrade = url.starts_with("https:") && !next.starts_with("https:");
        ensure!(!is_downgrade, "the hub redirected to plain HTTP");
        url = next;
    }
    bail!("the hub redirected too often")
}

/// Also gives the URL's scheme and authority.
async fn get(url: &str, connector: &Connector) -> anyhow::Result<(String, Response<ResponseBody>)> {
    const AGENT: &str = concat!("llm-gateway/", env!("CARGO_PKG_VERSION"));
    let parts = url.parse::<Uri>().ok().and_then(|url| {
        let origin = format!("{}://{}", url.scheme()?, url.authority()?);
        Some((
            HttpClient::at(&origin, connector)?,
            origin,
            url.path_and_query()?.clone(),
        ))
    });
    let (client, origin, target) = parts.context("that is no usable URL; check HF_ENDPOINT")?;
    let headers = HeaderMap::from_iter([(USER_AGENT, HeaderValue::from_static(AGENT))]);
    let content = || (headers.clone(), Default::default());
    let answer = client.send(Method::GET, target.into(), Some(PATIENCE), content);
    Ok((origin, answer.await?))
}
