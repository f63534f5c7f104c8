//! A login at a cloud, whose tokens are renewed ahead of their expiry, by one task.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwapOption;
use aws_credential_types::Credentials;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use tokio::sync::Mutex;
use uuid::Uuid;

use super::aws::{self, Unsigned};
use super::{CloudError, ServiceAccount};
use crate::http_client::{Connector, HttpError};
use crate::providers::{Cloud, Login, ProviderSpec, check_header_value};
use crate::secret::Redactor;

const PATIENCE: Duration = Duration::from_secs(10);
/// Also for keys that name no expiry, since their file may change.
const LONGEST_USE: Duration = Duration::from_secs(3600);
/// How long a failure stands, so that a cloud's trouble is not met with a call for each request.
const RETRY_AFTER: Duration = Duration::from_secs(2);

pub struct Session {
    provider: Arc<str>,
    source: Source,
    connector: Connector,
    /// Knows the login's lasting secrets.
    redactor: Arc<Redactor>,
    pass: ArcSwapOption<Pass>,
    /// Held while renewing.
    last_failure: Arc<Mutex<Option<(Instant, SessionError)>>>,
}

enum Source {
    Aws {
        region: String,
        role: Option<String>,
        organization: Option<Uuid>,
    },
    Google {
        key_file: String,
    },
}

struct Pass {
    proof: Proof,
    renew_at: SystemTime,
    good_until: SystemTime,
    redactor: Arc<Redactor>,
}

enum Proof {
    Aws(Credentials),
    Bearer(String),
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("no token from the cloud: {why}")]
pub struct SessionError {
    /// The credential is at fault, and not the cloud or the way there.
    pub is_rejection: bool,
    why: String,
}

impl Session {
    /// `None` where `login` is a plain key. `organization` owns it.
    pub fn of(
        site: &ProviderSpec,
        login: &Login,
        organization: Option<Uuid>,
        redactor: &Arc<Redactor>,
    ) -> Option<Arc<Self>> {
        let has_key = login.secrets.api_key.is_some();
        // The gateway's own identity serves an organization only to assume its role.
        let is_own_identity = !has_key && organization.is_none() && login.aws_region.is_some();
        let source = match site.provider_type.cloud? {
            Cloud::Aws if login.aws_role_arn.is_some() || is_own_identity => Source::Aws {
                region: site.aws_region(login),
                role: login.aws_role_arn.clone(),
                organization,
            },
            Cloud::Google if site.is_vertex() || !has_key => Source::Google {
                key_file: login.secrets.service_account_json.clone()?,
            },
            _ => return None,
        };
        Some(Arc::new(Self {
            provider: site.name.clone(),
            source,
            connector: site.connector.clone(),
            redactor: redactor.clone(),
            pass: ArcSwapOption::empty(),
            last_failure: Arc::default(),
        }))
    }

    /// The headers that prove `request` to be ours.
    pub async fn vouch_for(
        self: &Arc<Self>,
        request: Unsigned<'_>,
    ) -> Result<HeaderMap, SessionError> {
        let (pass, mut headers) = (self.pass().await?, HeaderMap::new());
        match (&pass.proof, &self.source) {
            (Proof::Aws(identity), Source::Aws { region, .. }) => {
                request.sign(identity, ["bedrock", region], &mut headers)?
            }
            (proof, _) => {
                let bearer = check_header_value(&format!("Bearer {}", proof.token()));
                headers.insert(
                    AUTHORIZATION,
                    bearer.or(Err(CloudError::Unclear(http::StatusCode::OK)))?,
                );
            }
        }
        Ok(headers)
    }

    /// Knows the tokens that requests under way may have gone out with.
    pub fn redactor(&self) -> Option<Arc<Redactor>> {
        self.pass.load().as_ref().map(|pass| pass.redactor.clone())
    }

    /// The provider has rejected the token, so the next request gets another.
    pub fn forget(&self) {
        self.pass.store(None);
    }

    async fn pass(self: &Arc<Self>) -> Result<Arc<Pass>, SessionError> {
        let usable = || (self.pass.load_full()).filter(|pass| SystemTime::now() < pass.good_until);
        if let Some(pass) = usable() {
            if SystemTime::now() >= pass.renew_at
                && let Ok(mut turn) = self.last_failure.clone().try_lock_owned()
            {
                let session = self.clone();
                tokio::spawn(async move { session.renew(&mut turn).await.is_ok() });
            }
            return Ok(pass);
        }
        let mut turn = self.last_failure.lock().await;
        match usable() {
            Some(pass) => Ok(pass),
            None => self.renew(&mut turn).await,
        }
    }

    async fn renew(
        &self,
        last_failure: &mut Option<(Instant, SessionError)>,
    ) -> Result<Arc<Pass>, SessionError> {
        if let Some((_, error)) = last_failure
            .as_ref()
            .filter(|(at, _)| at.elapsed() < RETRY_AFTER)
        {
            return Err(error.clone());
        }
        let asked_at = SystemTime::now();
        let fetched = tokio::time::timeout(PATIENCE, self.fetch()).await;
        let (proof, life) = fetched
            .unwrap_or(Err(HttpError::Timeout.into()))
            .map_err(|error| {
                let error = SessionError::from(error);
                tracing::warn!(provider = &*self.provider, "{error}");
                last_failure.insert((Instant::now(), error)).1.clone()
            })?;
        let (life, previous) = (
            life.unwrap_or(LONGEST_USE).min(LONGEST_USE),
            self.pass.load_full(),
        );
        let mut redactor = Redactor::clone(&self.redactor);
        for proof in previous.iter().map(|it| &it.proof).chain([&proof]) {
            redactor.add(proof.token());
        }
        let pass = Arc::new(Pass {
            proof,
            renew_at: asked_at + life * 3 / 4,
            good_until: asked_at + life * 49 / 50,
            redactor: redactor.into(),
        });
        self.pass.store(Some(pass.clone()));
        Ok(pass)
    }

    /// With how long it lasts, if the cloud says.
    async fn fetch(&self) -> Result<(Proof, Option<Duration>), CloudError> {
        let identity = match &self.source {
            Source::Google { key_file } => {
                let (token, life) = ServiceAccount::read(key_file)?
                    .exchange(&self.connector)
                    .await?;
                return Ok((Proof::Bearer(token), life));
            }
            Source::Aws {
                region,
                role: Some(role),
                organization,
            } => aws::assume_role(role, *organization, region, &self.connector).await?,
            Source::Aws { region, .. } => aws::own_identity(region, &self.connector).await?,
        };
        let life =
            (identity.expiry()).map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        Ok((Proof::Aws(identity), life))
    }
}

impl Proof {
    /// The secret that goes out as it is.
    fn token(&self) -> &str {
        match self {
            Self::Aws(identity) => identity.session_token().unwrap_or_default(),
            Self::Bearer(token) => token,
        }
    }
}

impl From<CloudError> for SessionError {
    fn from(error: CloudError) -> Self {
        let (is_rejection, why) = match error {
            CloudError::Unreachable(failure) => (false, failure.to_string()),
            CloudError::Unclear(status) => (false, format!("it answered {status}")),
            CloudError::Refused(status) => {
                (true, format!("it refused the credential with {status}"))
            }
            CloudError::Malformed(why) | CloudError::NoIdentity(why) => (true, why.to_owned()),
        };
        Self { is_rejection, why }
    }
}
