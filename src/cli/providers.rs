//! `llm-gateway providers`

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Subcommand;

use super::{ConfigOption, block_on, print, read_secret, table};
use crate::http_client::BaseUrl;
use crate::providers::probe::{self, Depth, Probe, ProbeSettings, Status, Subject, Verdict};
use crate::providers::{Login, ProviderSpec, ProviderType, check_header_value};

#[derive(Subcommand)]
pub enum Providers {
    /// Print the catalog.
    List {
        /// As the table in the manual
        #[arg(long)]
        markdown: bool,
    },
    /// Validate the key on stdin, or else the config's. Exits with 1 only if it is invalid.
    Test {
        /// A provider in the config, or in the catalog
        name: String,
        #[command(flatten)]
        config: ConfigOption,
        /// Ask here, and not at the provider's own address
        #[arg(long, value_name = "URL")]
        base_url: Option<String>,
    },
    /// Find the probe for a new provider, with a good key on stdin.
    Audit {
        #[arg(long, value_name = "URL")]
        base_url: BaseUrl,
        /// Certificates to trust beside the system's, in PEM format
        #[arg(long, value_name = "FILE")]
        ca_file: Option<PathBuf>,
    },
}

impl Providers {
    pub fn execute(self) -> anyhow::Result<()> {
        match self {
            Self::List { markdown } => list(markdown),
            Self::Test {
                name,
                config,
                base_url,
            } => test(&name, &config, base_url),
            Self::Audit { base_url, ca_file } => audit(base_url, ca_file),
        }
    }
}

fn list(markdown: bool) -> anyhow::Result<()> {
    let row = |kind: &ProviderType| {
        let dialects: Vec<_> = kind.dialects.iter().map(|d| d.name()).collect();
        let probe = match kind.probe {
            Probe::AuthGated => {
                let paths = [Some(&kind.probe_path), kind.probe_path_after_403.as_ref()];
                let paths: Vec<_> = paths.into_iter().flatten().map(String::as_str).collect();
                format!("auth_gated ({})", paths.join(", then "))
            }
            Probe::Prefix => format!("prefix ({})", kind.key_prefixes.join(", ")),
            other => other.name().to_owned(),
        };
        let url = kind.base_url.clone().unwrap_or_default();
        let note = kind.note.clone().filter(|_| markdown).unwrap_or_default();
        [kind.id.clone(), dialects.join(", "), probe, url, note]
    };
    let rows = ProviderType::all().iter().map(row);
    if !markdown {
        return print(table::headed(
            ["ID", "DIALECTS", "PROBE", "BASE URL", ""],
            rows,
        ));
    }
    print("| Id | Dialects | Probe | Base URL | Note |\n|---|---|---|---|---|")?;
    let lines: Vec<_> = rows
        .map(|cells| format!("| {} |", cells.join(" | ")))
        .collect();
    print(lines.join("\n"))
}

fn test(name: &str, config: &ConfigOption, base_url: Option<String>) -> anyhow::Result<()> {
    let (sites, settings) = match config.load_if_present()? {
        Some(config) => (config.providers, config.probes),
        None => Default::default(),
    };
    // The name is not quoted, since people put the key there.
    let site = ProviderSpec::find(&sites, name)
        .context("that is not a known provider; `llm-gateway providers list` shows them")?;
    let mut login = site.login.clone();
    // A server that may need no key is worth a question, but not a wait on a silent pipe.
    let may_wait =
        !has_credential(&site) && (site.provider_type.needs_key || io::stdin().is_terminal());
    if let Some(key) = read_key(may_wait)? {
        login = Login::with_key(&key);
    } else if !has_credential(&site) && site.provider_type.needs_key {
        bail!(
            "the config has no key for `{}`, so give one on stdin",
            site.name
        );
    }
    if let Some(Err(flaw)) = base_url.as_deref().map(str::parse::<BaseUrl>) {
        bail!("--base-url {flaw}");
    }
    login.base_url = base_url;
    let verdict = block_on(async { Ok(validate(&site, &login, settings).await) })?;
    print(describe(&site, &verdict))?;
    ensure!(verdict.status() != Status::Invalid, "the key is invalid");
    Ok(())
}

fn audit(url: BaseUrl, ca_file: Option<PathBuf>) -> anyhow::Result<()> {
    let key = read_key(true)?.context("give a good key for this provider on stdin")?;
    let mut site =
        ProviderSpec::usual(ProviderType::find("openai-compat").expect("it is in the catalog"));
    site.connector = super::connector(ca_file)?;
    site.client = Some(site.client_at(url));
    let audit = block_on(async { Ok(probe::audit(&site, &key, ProbeSettings::default()).await) })?;
    let audit = audit.expect("the site has a base URL");
    for line in &audit.seen {
        print(line)?;
    }
    print(audit.verdict.message())?;
    let probe = audit
        .probe
        .context("that shows no probe; check the URL and the key, and try again")?;
    print(format_args!(
        "\nFor its entry in the config or the catalog:\n\n  probe: {}",
        probe.name()
    ))?;
    ensure!(
        audit.verdict.status() != Status::Invalid,
        "the key is invalid"
    );
    Ok(())
}

fn read_key(may_ask: bool) -> anyhow::Result<Option<String>> {
    let key = read_secret(may_ask.then_some("The provider's key"))?;
    if let Some(key) = &key {
        check_header_value(key).map_err(|flaw| anyhow!("the key {flaw}"))?;
    }
    Ok(key)
}

/// Whether the file gives it anything to validate.
pub fn has_credential(ProviderSpec { login, .. }: &ProviderSpec) -> bool {
    login.secrets.api_key.is_some()
        || login.secrets.service_account_json.is_some()
        || login.aws_role_arn.is_some()
}

/// Costs no tokens. Only a role is followed further than a probe would go.
pub async fn validate(site: &ProviderSpec, login: &Login, settings: ProbeSettings) -> Verdict {
    let depth = login
        .aws_role_arn
        .as_ref()
        .map_or(Depth::Free, |_| Depth::Deep);
    let subject = Subject {
        site,
        login,
        organization: None,
    };
    probe::validate(subject, depth, settings).await
}

pub fn describe(site: &ProviderSpec, verdict: &Verdict) -> String {
    let [status, reason] = [
        serde_json::json!(verdict.status()),
        serde_json::json!(verdict.reason),
    ]
    .map(|word| word.as_str().unwrap_or_default().to_owned());
    format!("{}: {status} ({reason}). {}.", site.name, verdict.message())
}
