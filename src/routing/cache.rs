//! What a layer has lately found for a text. The texts themselves are not kept.

use std::time::Duration;

use tokio::time::timeout;

use super::{CacheSettings, RoutingError};
use crate::secret::Digest;
use crate::types::UnixMicros;

pub struct Cache<T> {
    /// `None` while caching is off.
    entries: Option<quick_cache::sync::Cache<Digest, (T, UnixMicros)>>,
    lifetime: Duration,
}

impl<T: Copy> Cache<T> {
    pub fn new(settings: Option<CacheSettings>) -> Self {
        Self {
            entries: settings.map(|it| quick_cache::sync::Cache::new(it.size)),
            lifetime: settings.map_or(Duration::ZERO, |it| it.lifetime),
        }
    }

    /// Of several requests with one text, one finds it and the others wait. A failure is not kept.
    pub async fn get_or_find<F: Future<Output = Result<T, RoutingError>>>(
        &self,
        text: &str,
        patience: Duration,
        find: impl FnOnce() -> F,
    ) -> Result<T, RoutingError> {
        let (digest, now) = (Digest::of(text), UnixMicros::now());
        match self
            .entries
            .as_ref()
            .and_then(|it| Some((it, it.get(&digest)?)))
        {
            Some((_, (known, expiry))) if now < expiry => return Ok(known),
            Some((entries, _)) => _ = entries.remove(&digest),
            None => {}
        }
        let finding = async || {
            let entry = async { Ok((find().await?, now + self.lifetime)) };
            match &self.entries {
                Some(entries) => entries.get_or_insert_async(&digest, entry).await,
                None => entry.await,
            }
        };
        // Boxed, so that a request does not carry room for it.
        let found = Box::pin(timeout(patience, finding())).await;
        Ok(found.unwrap_or(Err(RoutingError::Timeout))?.0)
    }
}
