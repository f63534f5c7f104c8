//! A listener's `HOST:PORT` address.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    /// `None` means all interfaces.
    pub host: Option<String>,
    pub port: u16,
}

impl Default for Address {
    fn default() -> Self {
        Self {
            host: None,
            port: 8080,
        }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str =
            "must be HOST:PORT, such as 127.0.0.1:8080, or :PORT for all interfaces";
        let (host, port) = text.rsplit_once(':').ok_or(ADVICE)?;
        let is_name =
            |host: &str| (host.bytes()).all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
        let host = match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
            Some(ipv6) if ipv6.parse::<Ipv6Addr>().is_ok() => ipv6,
            None if is_name(host) => host,
            _ => return Err(ADVICE),
        };
        Ok(Self {
            host: (!host.is_empty()).then(|| host.to_owned()),
            port: port.parse().map_err(|_| ADVICE)?,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.as_deref().unwrap_or_default() {
            ipv6 if ipv6.contains(':') => write!(f, "[{ipv6}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}
