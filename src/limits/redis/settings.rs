//! Where Redis is, and the cluster's timeouts.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use redis::{Client, RedisResult, TlsCertificates};

#[derive(Clone, PartialEq)]
pub struct ClusterSettings {
    pub url: RedisUrl,
    /// The certificate authorities to trust instead of the system's.
    pub authorities_pem: Option<Vec<u8>>,
    /// How long to wait for a response from Redis.
    pub timeout: Duration,
    /// A node's holds expire this long after its last heartbeat.
    pub lease: Duration,
}

impl ClusterSettings {
    pub(super) fn client(&self) -> RedisResult<Client> {
        let Some(pem) = &self.authorities_pem else {
            return Client::open(&*self.url.0);
        };
        let certificates = TlsCertificates {
            client_tls: None,
            root_cert: Some(pem.clone()),
        };
        Client::build_with_tls(&*self.url.0, certificates)
    }

    /// Long enough for every running node to reconnect once Redis is back.
    pub(super) fn grace(&self) -> Duration {
        self.timeout + Duration::from_millis(500)
    }
}

/// Displayed without its user and password.
#[derive(Clone, PartialEq)]
pub struct RedisUrl(String);

impl RedisUrl {
    pub fn has_tls(&self) -> bool {
        self.0
            .split_once("://")
            .is_some_and(|(scheme, _)| matches!(scheme, "rediss" | "valkeys"))
    }
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
        (Client::open(text).is_ok() && !crate::secret::has_unescaped_password(rest)).then(|| Self(text.into())).ok_or(
            "must be as in redis://USER:PASSWORD@HOST:6379/0, or rediss:// for TLS, with any `@`, `/`, \
             `?` or `#` in the password percent-encoded",
        )
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let client = Client::open(&*self.0).or(Err(fmt::Error))?;
        write!(f, "Redis at {}", client.get_connection_info().addr())
    }
}
