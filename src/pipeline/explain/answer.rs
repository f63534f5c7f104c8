//! What `explain` answers.

use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{KeyRules, ModelVerdict, describe_limit};
use crate::limits::{Level, Limit, LimitCheck, LimitStatus, ReservationRequest};
use crate::providers::{Deployment, Target};
use crate::routing::RoutingMethod;
use crate::secret::mask_own;
use crate::types::ApiError;
use crate::types::Money;

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    /// Whether the request would be sent to a provider.
    pub allowed: bool,
    /// Of the refusal, or 200.
    pub status: u16,
    pub code: Option<&'static str>,
    pub message: Option<String>,
    pub route: Option<String>,
    /// Null if the request is refused before its model is looked at.
    pub method: Option<RoutingMethod>,
    pub confidence: Option<f64>,
    pub cascade: Vec<String>,
    /// The name that is resolved: the route's model, or the one that was sent.
    pub model: Option<String>,
    /// In the order in which they would be tried.
    pub targets: Vec<Candidate>,
    /// The targets that would not be tried.
    pub skipped: Vec<Candidate>,
    /// The pattern of `allowed_models` that admits it. Null where there is no list.
    pub admitted_by: Option<String>,
    pub refused_by: Option<RefusingList>,
    pub limits: Vec<Gauge>,
    /// Null where the price is not known, or nothing bounds the output.
    #[schema(value_type = Option<f64>)]
    pub worst_case_usd: Option<Money>,
    /// The output cap, if a budget would lower it.
    pub lowered_max_tokens: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ExplainedTarget)]
pub struct Candidate {
    pub provider: String,
    pub model: String,
    /// The name that stands for it.
    pub name: String,
    /// The first of the provider's `endpoints` that would be tried.
    pub endpoint: Option<String>,
    /// Set while it is left out after a failure.
    pub paused_until: Option<String>,
    pub admitted_by: Option<String>,
    pub refused_by: Option<RefusingList>,
    /// Why it is skipped.
    pub code: Option<&'static str>,
}

#[derive(Serialize, ToSchema)]
pub struct RefusingList {
    /// As the config calls it.
    pub list: &'static str,
    /// All of an allowlist's, or the one of `denied_models` that matches.
    pub patterns: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ExplainedLimit)]
pub struct Gauge {
    pub holder: Level,
    pub description: String,
    /// Requests, tokens or credits; for a budget, dollars.
    pub remaining: f64,
    pub resets_at: Option<String>,
    /// Whether it has room for this request.
    pub fits: bool,
}

impl Explanation {
    pub(super) fn refuse(&mut self, error: &ApiError, rules: &KeyRules) {
        (self.status, self.code) = (
            error.status().as_u16(),
            error.code().map(|_| error.reason()),
        );
        self.message = Some(mask_own(&error.to_string()).into_owned());
        self.targets.clear();
        self.refused_by = match error {
            ApiError::RouteNotAllowed(_) => {
                RefusingList::new("allowed_routes", rules.routes.as_deref())
            }
            ApiError::EndpointNotAllowed(_) => {
                RefusingList::new("allowed_endpoints", rules.endpoints.as_deref())
            }
            ApiError::AddressNotAllowed => {
                RefusingList::new("allowed_ips", rules.networks.as_deref())
            }
            _ => self.refused_by.take(),
        };
    }
}

impl Candidate {
    pub(super) fn new(target: &Target, rules: &KeyRules) -> Self {
        Self {
            provider: target.provider().name().to_string(),
            model: target.model().to_owned(),
            name: target.requested().to_owned(),
            endpoint: None,
            paused_until: None,
            admitted_by: match rules.rule_on(target) {
                ModelVerdict::Admitted(pattern) => pattern.map(ToString::to_string),
                ModelVerdict::NotListed | ModelVerdict::Denied(_) => None,
            },
            refused_by: RefusingList::of_model(rules, target),
            code: None,
        }
    }

    pub(super) fn at(self, place: &Deployment) -> Self {
        let endpoint = place.backend.upstream().and_then(|it| it.endpoint_name());
        Self {
            endpoint: endpoint.map(str::to_owned),
            paused_until: place.paused_until.map(|at| at.to_string()),
            ..self
        }
    }

    pub(super) fn skipped_for(self, error: &ApiError) -> Self {
        let code = Some(error.reason());
        Self { code, ..self }
    }
}

impl RefusingList {
    pub(super) fn of_model(rules: &KeyRules, target: &Target) -> Option<Self> {
        match rules.rule_on(target) {
            ModelVerdict::Admitted(_) => None,
            ModelVerdict::NotListed => Self::new("allowed_models", rules.allowed_models.as_deref()),
            ModelVerdict::Denied(pattern) => Self::new("denied_models", Some(&[pattern])),
        }
    }

    fn new(list: &'static str, patterns: Option<&[impl ToString]>) -> Option<Self> {
        let patterns = patterns?.iter().map(ToString::to_string).collect();
        Some(Self { list, patterns })
    }
}

impl Gauge {
    pub(super) fn all(claim: &ReservationRequest<'_>, readings: &[LimitStatus]) -> Vec<Self> {
        let gauge = |(ask, reading): (&LimitCheck<'_>, &LimitStatus)| Self {
            holder: ask.level,
            description: describe_limit(ask),
            remaining: match ask.limit {
                Limit::Budget(_) => Money::from_nanos(reading.remaining).into(),
                _ => reading.remaining as f64,
            },
            resets_at: reading.resets_at.map(|at| at.to_string()),
            fits: reading.shortfall.is_none(),
        };
        claim.checks.iter().zip(readings).map(gauge).collect()
    }
}
