//! What a layer has lately found for a text. The texts themselves are not kept.

use std::time::Duration;

use super::CacheSettings;
use crate::moment::Moment;
use crate::secret::Digest;

pub struct Cache<T> {
    /// `None` while caching is off.
    entries: Option<quick_cache::sync::Cache<Digest, (T, Moment)>>,
    lifetime: Duration,
}

impl<T: Copy> Cache<T> {
    pub fn new(settings: Option<CacheSettings>) -> Self {
        Self {
            entries: settings.map(|it| quick_cache::sync::Cache::new(it.size)),
            lifetime: settings.map_or(Duration::ZERO, |it| it.lifetime),
        }
    }

    /// A failure is not kept. `find` is boxed, so that a request carries no room for it.
    pub async fn get_or_find<E, F: Future<Output = Result<T, E>>>(
        &self,
        text: &str,
        find: impl FnOnce() -> F,
    ) -> Result<T, E> {
        let (digest, now) = (Digest::of(text), Moment::now());
        match self.entries.as_ref().and_then(|it| it.get(&digest)) {
            Some((known, expiry)) if now < expiry => return Ok(known),
            _ => {}
        }
        let found = Box::pin(find()).await?;
        if let Some(entries) = &self.entries {
            entries.insert(digest, (found, now + self.lifetime));
        }
        Ok(found)
    }
}
