//! Caches a cloud login's token, and renews it in one task before it expires.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwapOption;
use aws_credential_types::Credentials;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use tokio::sync::Mutex;
use uuid::Uuid;

use super::aws::{self, UnsignedRequest};
use super::{CloudError, ServiceAccount};
use crate::http_client::{Connector, HttpError};
use crate::providers::{Cloud, ProviderLogin, ProviderSpec, address, check_header_value};
use crate::secret::Redactor;

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Also applies to keys with no expiry, since the file that they come from may change.
const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
/// How long a failure is cached, so that a failing cloud is not called once per request.
const RETRY_AFTER: Duration = Duration::from_secs(2);

pub struct CloudSession {
    provider: Arc<str>,
    source: TokenSource,
    connector: Connector,
    /// Redacts the login's long-lived secrets.
    redactor: Arc<Redactor>,
    cached: ArcSwapOption<CachedToken>,
    /// This lock is held while renewing, so that only one task does.
    last_failure: Arc<Mutex<Option<(Instant, CloudTokenError)>>>,
}

enum TokenSource {
    Aws {
        region: String,
        role: Option<String>,
        organization: Option<Uuid>,
    },
    Google {
        key_file: String,
    },
}

struct CachedToken {
    token: CloudToken,
    renew_at: SystemTime,
    expires_at: SystemTime,
    redactor: Arc<Redactor>,
}

enum CloudToken {
    Aws(Credentials),
    Bearer(String),
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("no token from the cloud: {detail}")]
pub struct CloudTokenError {
    /// Whether the credential is at fault, rather than the cloud or the network.
    pub is_rejection: bool,
    detail: String,
}

impl CloudSession {
    /// `None` if `login` uses a plain API key. `organization` owns the login.
    pub fn new(
        spec: &ProviderSpec,
        login: &ProviderLogin,
        organization: Option<Uuid>,
        connector: &Connector,
        redactor: &Arc<Redactor>,
    ) -> Option<Arc<Self>> {
        let has_key = login.secrets.api_key.is_some();
        // An organization may use the gateway's own identity only to assume its role.
        let is_own_identity = !has_key && organization.is_none() && login.aws_region.is_some();
        let source = match spec.provider_type.cloud? {
            Cloud::Aws if login.aws_role_arn.is_some() || is_own_identity => TokenSource::Aws {
                region: address::aws_region(spec, login),
                role: login.aws_role_arn.clone(),
                organization,
            },
            Cloud::Google if spec.provider_type.is_vertex() || !has_key => TokenSource::Google {
                key_file: login.secrets.service_account_json.clone()?,
            },
            _ => return None,
        };
        Some(Arc::new(Self {
            provider: spec.name.clone(),
            source,
            connector: connector.clone(),
            redactor: redactor.clone(),
            cached: ArcSwapOption::empty(),
            last_failure: Arc::default(),
        }))
    }

    /// The headers that authenticate `request`.
    pub async fn auth_headers(
        self: &Arc<Self>,
        request: UnsignedRequest<'_>,
    ) -> Result<HeaderMap, CloudTokenError> {
        let (cached, mut headers) = (self.current_token().await?, HeaderMap::new());
        match (&cached.token, &self.source) {
            (CloudToken::Aws(identity), TokenSource::Aws { region, .. }) => {
                request.sign(identity, ["bedrock", region], &mut headers)?
            }
            (token, _) => {
                let bearer = check_header_value(&format!("Bearer {}", token.secret()));
                headers.insert(
                    AUTHORIZATION,
                    bearer.or(Err(CloudError::Inconclusive(http::StatusCode::OK)))?,
                );
            }
        }
        Ok(headers)
    }

    /// Also redacts the current and previous tokens, which requests in flight may have been sent
    /// with.
    pub fn redactor(&self) -> Option<Arc<Redactor>> {
        self.cached
            .load()
            .as_ref()
            .map(|cached| cached.redactor.clone())
    }

    /// Drops a token that the provider has rejected, so that the next request fetches another.
    pub fn discard_token(&self) {
        self.cached.store(None);
    }

    async fn current_token(self: &Arc<Self>) -> Result<Arc<CachedToken>, CloudTokenError> {
        let usable =
            || (self.cached.load_full()).filter(|cached| SystemTime::now() < cached.expires_at);
        if let Some(cached) = usable() {
            if SystemTime::now() >= cached.renew_at
                && let Ok(mut guard) = self.last_failure.clone().try_lock_owned()
            {
                let session = self.clone();
                tokio::spawn(async move { session.renew(&mut guard).await.is_ok() });
            }
            return Ok(cached);
        }
        let mut guard = self.last_failure.lock().await;
        match usable() {
            Some(cached) => Ok(cached),
            None => self.renew(&mut guard).await,
        }
    }

    async fn renew(
        &self,
        last_failure: &mut Option<(Instant, CloudTokenError)>,
    ) -> Result<Arc<CachedToken>, CloudTokenError> {
        if let Some((_, error)) = last_failure
            .as_ref()
            .filter(|(at, _)| at.elapsed() < RETRY_AFTER)
        {
            return Err(error.clone());
        }
        let requested_at = SystemTime::now();
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, self.fetch()).await;
        let (token, lifetime) =
            fetched
                .unwrap_or(Err(HttpError::Timeout.into()))
                .map_err(|error| {
                    let error = CloudTokenError::from(error);
                    tracing::warn!(provider = &*self.provider, "{error}");
                    last_failure.insert((Instant::now(), error)).1.clone()
                })?;
        let (lifetime, previous) = (
            lifetime
                .unwrap_or(MAX_TOKEN_LIFETIME)
                .min(MAX_TOKEN_LIFETIME),
            self.cached.load_full(),
        );
        let mut redactor = Redactor::clone(&self.redactor);
        for token in previous.iter().map(|it| &it.token).chain([&token]) {
            redactor.add(token.secret());
        }
        let cached = Arc::new(CachedToken {
            token,
            renew_at: requested_at + lifetime * 3 / 4,
            expires_at: requested_at + lifetime * 49 / 50,
            redactor: redactor.into(),
        });
        self.cached.store(Some(cached.clone()));
        Ok(cached)
    }

    /// Returns a token, and its lifetime if the cloud gives one.
    async fn fetch(&self) -> Result<(CloudToken, Option<Duration>), CloudError> {
        let identity = match &self.source {
            TokenSource::Google { key_file } => {
                let (token, lifetime) = ServiceAccount::read(key_file)?
                    .exchange(&self.connector)
                    .await?;
                return Ok((CloudToken::Bearer(token), lifetime));
            }
            TokenSource::Aws {
                region,
                role: Some(role),
                organization,
            } => aws::assume_role(role, *organization, region, &self.connector).await?,
            TokenSource::Aws { region, .. } => aws::own_identity(region, &self.connector).await?,
        };
        let lifetime =
            (identity.expiry()).map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        Ok((CloudToken::Aws(identity), lifetime))
    }
}

impl CloudToken {
    /// The secret that is sent verbatim in a header.
    fn secret(&self) -> &str {
        match self {
            Self::Aws(identity) => identity.session_token().unwrap_or_default(),
            Self::Bearer(token) => token,
        }
    }
}

impl From<CloudError> for CloudTokenError {
    fn from(error: CloudError) -> Self {
        let (is_rejection, detail) = match error {
            CloudError::Unreachable(error) => (false, error.to_string()),
            CloudError::Inconclusive(status) => (false, format!("it returned {status}")),
            CloudError::Rejected(status) => {
                (true, format!("it rejected the credential with {status}"))
            }
            CloudError::Malformed(detail) | CloudError::NoIdentity(detail) => {
                (true, detail.to_owned())
            }
        };
        Self {
            is_rejection,
            detail,
        }
    }
}
