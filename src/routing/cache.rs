//! Caches a layer's recent results by the text's hash, so that no prompt is kept.

use std::time::Duration;

use super::{CacheSettings, RoutingError};
use crate::secret::Digest;
use crate::types::UnixMicros;

pub struct LayerCache<T> {
    /// `None` while caching is off.
    entries: Option<quick_cache::sync::Cache<Digest, (T, UnixMicros)>>,
    lifetime: Duration,
}

impl<T: Copy> LayerCache<T> {
    pub fn new(settings: Option<CacheSettings>) -> Self {
        Self {
            entries: settings.map(|cache| quick_cache::sync::Cache::new(cache.size)),
            lifetime: settings.map_or(Duration::ZERO, |cache| cache.ttl),
        }
    }

    /// Concurrent requests for the same text share one computation. Errors are not cached.
    pub async fn get_or_compute<F: Future<Output = Result<T, RoutingError>>>(
        &self,
        text: &str,
        timeout: Duration,
        compute: impl FnOnce() -> F,
    ) -> Result<T, RoutingError> {
        let (digest, now) = (Digest::sha256(text), UnixMicros::now());
        match self
            .entries
            .as_ref()
            .and_then(|entries| Some((entries, entries.get(&digest)?)))
        {
            Some((_, (value, expiry))) if now < expiry => return Ok(value),
            Some((entries, _)) => _ = entries.remove(&digest),
            None => {}
        }
        let fill = async || {
            let entry = async { Ok((compute().await?, now + self.lifetime)) };
            match &self.entries {
                Some(entries) => entries.get_or_insert_async(&digest, entry).await,
                None => entry.await,
            }
        };
        // Boxed, to keep the future of every request small.
        let result = Box::pin(tokio::time::timeout(timeout, fill())).await;
        Ok(result.unwrap_or(Err(RoutingError::Timeout))?.0)
    }
}
