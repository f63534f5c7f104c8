//! `llm-gateway init`: writes a starter config.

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

const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

#[derive(Args)]
pub struct InitCommand {
    /// Where to write the config. An existing file is never replaced
    #[arg(default_value = DEFAULT_CONFIG)]
    path: PathBuf,
}

impl InitCommand {
    pub fn execute(self) -> anyhow::Result<()> {
        print(write_config(&self.path)?.welcome_message(DEFAULT_ADDRESS))?;
        let path = self.path.display();
        print(format_args!(
            "Start the gateway first: llm-gateway run {path}"
        ))
    }
}

/// A config that has just been written, with the key that it holds.
pub struct NewConfig {
    path: PathBuf,
    key: String,
}

pub fn write_config(path: &Path) -> anyhow::Result<NewConfig> {
    let key = secret::generate(KEY_PREFIX)?;
    let text = format!(
        include_str!("init.yaml"),
        address = DEFAULT_ADDRESS,
        providers = providers_in_environment(),
        local = local_url(),
        key = key,
        token = secret::generate(ADMIN_TOKEN_PREFIX)?,
    );
    let mut options = OpenOptions::new();
    let opened = options.write(true).create_new(true).mode(0o600).open(path);
    if opened
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::AlreadyExists)
    {
        bail!("{} exists already; name another path", path.display());
    }
    let written = opened.and_then(|mut file| {
        // Remove a partly written config, which could load as open access.
        (file
            .write_all(text.as_bytes())
            .and_then(|()| file.sync_all()))
        .inspect_err(|_| drop(std::fs::remove_file(path)))
    });
    written.with_context(|| format!("can't write {}", path.display()))?;
    let path = path.to_owned();
    Ok(NewConfig { path, key })
}

/// A `providers` entry for each provider whose usual API key variable is set.
fn providers_in_environment() -> String {
    let entry = |provider_type: &ProviderType| {
        let variable = provider_type.key_variable.as_ref()?;
        let key = std::env::var(variable).ok()?;
        // A gateway key in this variable is meant for a client of the gateway, not for the
        // provider.
        (!key.trim().is_empty() && !key.starts_with(KEY_PREFIX)).then(|| {
            format!(
                "  {}:\n    api_key: \"${{{variable}}}\"\n",
                provider_type.id
            )
        })
    };
    ProviderType::all().iter().filter_map(entry).collect()
}

/// The URL at which Ollama's own commands would look for its server.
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

impl NewConfig {
    pub fn welcome_message(&self, mut address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            address.set_ip(DEFAULT_ADDRESS.ip());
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
