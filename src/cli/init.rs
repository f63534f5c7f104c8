//! `llm-gateway init`

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;

use super::{DEFAULT_CONFIG, print};
use crate::http_client::BaseUrl;
use crate::providers::ProviderType;
use crate::secret::{self, ADMIN_TOKEN_PREFIX, KEY_PREFIX};

const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

#[derive(Args)]
pub struct Init {
    /// Where to write it. An existing file is never replaced
    #[arg(default_value = DEFAULT_CONFIG)]
    path: PathBuf,
}

impl Init {
    pub fn execute(self) -> anyhow::Result<()> {
        print(write(&self.path)?.welcome(ADDRESS))?;
        let path = self.path.display();
        print(format_args!(
            "Start the gateway first: llm-gateway run {path}"
        ))
    }
}

/// A config that has just been written.
pub struct Fresh {
    path: PathBuf,
    key: String,
}

pub fn write(path: &Path) -> anyhow::Result<Fresh> {
    let key = secret::generate(KEY_PREFIX)?;
    let text = format!(
        include_str!("init.yaml"),
        address = ADDRESS,
        providers = providers_in_environment(),
        local = local_url(),
        key = key,
        token = secret::generate(ADMIN_TOKEN_PREFIX)?,
    );
    let mut options = OpenOptions::new();
    let opened = options.write(true).create_new(true).mode(0o600).open(path);
    if opened
        .as_ref()
        .is_err_and(|e| e.kind() == ErrorKind::AlreadyExists)
    {
        bail!("{} exists already; name another path", path.display());
    }
    let written = opened.and_then(|mut file| {
        // Half a config could load as open access.
        (file
            .write_all(text.as_bytes())
            .and_then(|()| file.sync_all()))
        .inspect_err(|_| drop(std::fs::remove_file(path)))
    });
    written.with_context(|| format!("can't write {}", path.display()))?;
    let path = path.to_owned();
    Ok(Fresh { path, key })
}

fn providers_in_environment() -> String {
    let entry = |kind: &ProviderType| {
        let variable = kind.key_variable.as_ref()?;
        let key = std::env::var(variable).ok()?;
        // A key of ours there is for a client of a gateway, not for a provider.
        (!key.trim().is_empty() && !key.starts_with(KEY_PREFIX))
            .then(|| format!("  {}:\n    api_key: \"${{{variable}}}\"\n", kind.id))
    };
    ProviderType::all().iter().filter_map(entry).collect()
}

/// Where Ollama's own commands would look for it.
fn local_url() -> String {
    let host = std::env::var("OLLAMA_HOST").unwrap_or_default();
    let url = match host.trim() {
        url if url.contains("://") => url.to_owned(),
        with_port if with_port.contains(':') => format!("http://{with_port}"),
        host => format!("http://{host}:11434"),
    };
    let is_usable = url.parse::<BaseUrl>().is_ok() && !url.contains(['"', '$', '\\']);
    if is_usable {
        url
    } else {
        "http://localhost:11434".into()
    }
}

impl Fresh {
    pub fn welcome(&self, mut address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            address.set_ip(ADDRESS.ip());
        }
        let (path, key) = (self.path.display(), &self.key);
        let body = r#"{"model":"echo","messages":[{"role":"user","content":"Hello"}]}"#;
        format!(
            "Wrote {path}, with this key:\n\n  {key}\n\nTry it:\n\n  \
             curl http://{address}/v1/chat/completions -H 'Authorization: Bearer {key}' \
             -H 'Content-Type: application/json' -d '{body}'\n\n\
             The console is at http://{address}/console. Sign in with the admin token in {path}.\n"
        )
    }
}
