//! Where the clouds keep their models. Hosts and paths follow from a region, a project and a name.

use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

use super::catalog::Quirk;
use super::cloud::aws;
use super::{Cloud, Login, ProviderSpec, ServiceAccount, Upstream};
use crate::http_client::BaseUrl;
use crate::protocols::ProviderCall;

const DEFAULT_AWS_REGION: &str = "us-east-1";

impl ProviderSpec {
    pub(super) fn is_vertex(&self) -> bool {
        self.provider_type.quirk == Some(Quirk::Vertex)
    }

    pub(super) fn aws_region(&self, login: &Login) -> String {
        let named = login.aws_region.as_ref().or(self.login.aws_region.as_ref());
        (named.cloned().or_else(aws::own_region)).unwrap_or(DEFAULT_AWS_REGION.into())
    }

    /// For a login that has no `base_url`, at a provider that has none either.
    pub(super) fn regional_url(&self, login: &Login) -> Option<BaseUrl> {
        let url = match self.location(login) {
            _ if self.provider_type.cloud == Some(Cloud::Aws) => {
                aws::url("bedrock-runtime", &self.aws_region(login))
            }
            _ if !self.is_vertex() => return None,
            "global" => "https://aiplatform.googleapis.com".into(),
            area @ ("us" | "eu") => format!("https://aiplatform.{area}.rep.googleapis.com"),
            region => format!("https://{region}-aiplatform.googleapis.com"),
        };
        url.parse().ok()
    }

    /// What comes before the name of one of Google's models in a path.
    pub(super) fn google_models(&self, login: &Login, is_stored: bool) -> String {
        if !self.is_vertex() {
            return "/models".into();
        }
        let key_file = login.secrets.service_account_json.as_deref();
        let of_key = key_file
            .and_then(ServiceAccount::parse)
            .and_then(|it| it.project_id);
        // The file's project goes with the file's key.
        let project = match is_stored {
            true => of_key,
            false => self.project.clone().or(of_key),
        };
        let place = project.map(|project| {
            format!(
                "/projects/{}/locations/{}",
                escaped(&project),
                self.location(login)
            )
        });
        place.unwrap_or_default() + "/publishers/google/models"
    }

    fn location<'a>(&'a self, login: &'a Login) -> &'a str {
        (login.location.as_deref().or(self.login.location.as_deref())).unwrap_or("global")
    }
}

impl Upstream {
    pub(super) fn target_of(&self, call: ProviderCall, model: &str) -> Uri {
        let (base_url, model) = (self.client.base_url(), escaped(model));
        match call {
            ProviderCall::Path(path, _) => base_url.target(path, None),
            ProviderCall::Google(method, query) => {
                base_url.target(&format!("{}/{model}:{method}", self.google_models), query)
            }
            ProviderCall::Bedrock(action) => {
                base_url.target(&format!("/model/{model}/{action}"), None)
            }
        }
    }
}

/// So that it stays one step of a path, whoever chose it.
fn escaped(name: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~');
    utf8_percent_encode(name, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::providers::ProviderType;

    #[test]
    fn a_location_leads_to_its_own_host() {
        let vertex = ProviderSpec::usual(ProviderType::find("vertexai").unwrap());
        for (location, host) in [
            (None, "aiplatform.googleapis.com"),
            (Some("eu"), "aiplatform.eu.rep.googleapis.com"),
            (Some("us-central1"), "us-central1-aiplatform.googleapis.com"),
        ] {
            let location = location.map(str::to_owned);
            let url = vertex.regional_url(&Login {
                location,
                ..Login::default()
            });
            assert_eq!(url.unwrap().host(), host);
        }
    }
}
