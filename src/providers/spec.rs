//! A provider as the file or the catalog describes it, whoever's credential is used there.

use std::sync::Arc;

use super::probe::Probe;
use super::{Endpoint, Login, ProviderType};
use crate::http_client::{BaseUrl, Connector, HttpClient, Timeouts};
use crate::protocols::{Dialect, Format};
use crate::types::Glob;

pub struct ProviderSpec {
    pub name: Arc<str>,
    pub provider_type: &'static ProviderType,
    pub dialects: Vec<Dialect>,
    /// Replaces the kind's.
    pub models: Option<Vec<Glob>>,
    pub stream_options: bool,
    /// Replaces the kind's.
    pub probe: Option<Probe>,
    pub version_path: String,
    pub connector: Connector,
    pub timeouts: Timeouts,
    /// `None` where neither the file nor the catalog has an address. Of several, the first.
    pub client: Option<Arc<HttpClient>>,
    /// Empty unless the file lists `endpoints`.
    pub endpoints: Vec<Arc<Endpoint>>,
    /// Vertex's, where the file names one.
    pub project: Option<String>,
    /// The file's own key and headers.
    pub login: Login,
}

impl ProviderSpec {
    /// A provider that the file does not mention.
    pub fn usual(kind: &'static ProviderType) -> Self {
        let mut site = Self {
            name: kind.id.as_str().into(),
            provider_type: kind,
            dialects: kind.dialects.clone(),
            models: None,
            stream_options: kind.stream_options,
            probe: None,
            version_path: kind.version_path.clone(),
            connector: Connector::default(),
            timeouts: Timeouts::default(),
            client: None,
            endpoints: Vec::new(),
            project: None,
            login: Login::default(),
        };
        site.client = kind.usual_url().map(|url| site.client_at(url));
        site
    }

    /// The file's provider of that name, or else the catalog's.
    pub fn find(in_file: &[Arc<Self>], name: &str) -> Option<Arc<Self>> {
        let named = |name: &str| in_file.iter().find(|site| &*site.name == name).cloned();
        named(name).or_else(|| {
            let kind = ProviderType::find(name)?;
            let under_an_alias = || kind.aliases.iter().find_map(|alias| named(alias));
            Some((named(&kind.id).or_else(under_an_alias)).unwrap_or(Self::usual(kind).into()))
        })
    }

    pub fn client_at(&self, url: BaseUrl) -> Arc<HttpClient> {
        let url = url.with_version(&self.version_path);
        HttpClient::new(url, self.connector.clone(), self.timeouts).into()
    }

    pub fn client_for(&self, login: &Login) -> Option<Arc<HttpClient>> {
        match &login.base_url {
            Some(url) => Some(self.client_at(url.parse().ok()?)),
            None => self.client.clone(),
        }
    }

    /// The catalog's row for probing. The name decides before the type: a `venice` of type
    /// `openai-compat` is still Venice. But a `gemini` of that type is called through another API
    /// than the row's, whose probe could reject a key that serves traffic.
    pub fn identity(&self) -> &'static ProviderType {
        let is_called_alike = |row: &ProviderType| {
            row.auth == self.provider_type.auth
                && row
                    .dialects
                    .iter()
                    .any(|d| self.provider_type.dialects.contains(d))
        };
        let by_name =
            ProviderType::find(&self.name).filter(|row| row.needs_key && is_called_alike(row));
        by_name.unwrap_or(self.provider_type)
    }

    pub fn globs(&self) -> &[Glob] {
        self.models.as_deref().unwrap_or(&self.provider_type.models)
    }

    /// The models that the globs spell out.
    pub fn named_models(&self) -> impl Iterator<Item = &str> {
        self.globs().iter().filter_map(Glob::as_name)
    }

    pub fn speaks(&self, format: Format) -> bool {
        self.dialects.iter().any(|dialect| dialect.carries(format))
    }
}
