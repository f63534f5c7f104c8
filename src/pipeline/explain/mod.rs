//! What would happen to a request, and why. It takes the steps of a real one as a dry run.

mod answer;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;

pub use answer::{Candidate, Explanation, RefusingList};

use super::Inquiry;
use super::search::Finding;
use crate::auth::{Network, Permit, Principal, VirtualKey};
use crate::providers::Target;
use crate::request_body::RequestBody;
use crate::routing::RoutingMethod;
use crate::state::AppState;
use crate::types::ApiError;
use crate::types::Operation;
use crate::types::UnixMicros;
use crate::usage::CostEstimate;
use answer::Gauge;

pub struct ExplainRequest {
    pub key: Arc<VirtualKey>,
    pub operation: &'static Operation,
    pub body: Bytes,
    /// Without one, the request comes from where the key may be used.
    pub address: Option<IpAddr>,
}

pub async fn explain(gateway: &'static AppState, question: ExplainRequest) -> Explanation {
    let (mut explanation, key) = (Explanation::default(), question.key.clone());
    match follow(gateway, question, &mut explanation).await {
        Ok(()) => (explanation.allowed, explanation.status) = (true, 200),
        Err(error) => explanation.refuse(&error, &key.rules),
    }
    explanation
}

async fn follow(
    gateway: &'static AppState,
    question: ExplainRequest,
    explanation: &mut Explanation,
) -> Result<(), ApiError> {
    let ExplainRequest {
        key,
        operation,
        body,
        address,
    } = question;
    let (view, now) = (gateway.snapshot(), UnixMicros::now());
    let usual_address = key.rules.networks.iter().flatten().next();
    let address = address.or(usual_address.map(Network::first_address));
    let organization = view.records.organizations.get(&key.organization_id);
    let caller = key.admit(organization, Some(VirtualKey::GATEWAY_API), address, now)?;
    caller.check_endpoint(operation.kind)?;
    let max_bytes = view.config.server.max_body_bytes;
    if body.len() > max_bytes {
        return Err(ApiError::BodyTooLarge(max_bytes));
    }
    let mut inquiry = Inquiry::made_up(gateway, view, RequestBody::scan(operation, None, body)?);
    inquiry.is_dry_run = true;

    let claim = inquiry.request_claim(&caller, || {
        inquiry.sent.payload.demand(false).likely_input()
    });
    explanation.limits = Gauge::all(&claim, &gateway.limiter.reserve(&claim, now).await.statuses);
    let routed = inquiry.route(&caller).await;
    note_route(&inquiry, routed.is_ok(), explanation);
    routed?;

    let mut considered = inquiry.resolve(&caller).await?;
    let targets = considered.clone();
    let permit = inquiry.authorize(caller.clone(), targets, |it| considered.push(it.clone()));
    let permit = permit.await;
    note_rulings(&caller, &considered, permit.as_ref().ok(), explanation);
    note_places(&inquiry, &permit?, explanation).await
}

fn note_route(inquiry: &Inquiry, has_passed: bool, explanation: &mut Explanation) {
    let Some(decision) = &inquiry.decision else {
        explanation.method = has_passed.then_some(RoutingMethod::Explicit);
        explanation.model = inquiry.model().map(str::to_owned);
        return;
    };
    explanation.route = Some(decision.route().name.clone());
    explanation.model = Some(decision.route().model.clone());
    explanation.method = Some(decision.method);
    explanation.confidence = Some((f64::from(decision.confidence) * 100.0).round() / 100.0);
    explanation.cascade = decision.steps().map(|step| step.to_string()).collect();
}

/// Lists the targets that the key's lists keep from it.
fn note_rulings(
    caller: &Principal,
    considered: &[Target],
    permit: Option<&Permit>,
    explanation: &mut Explanation,
) {
    let rules = &caller.key().rules;
    let is_permitted = |target: &&Target| {
        let is_it = |it: &Target| {
            (it.qualified(), it.requested()) == (target.qualified(), target.requested())
        };
        permit.is_some_and(|permit| permit.targets().iter().any(is_it))
    };
    for target in considered.iter().filter(|it| !is_permitted(it)) {
        let refusal = ApiError::ModelNotAllowed(target.requested().to_owned());
        explanation
            .skipped
            .push(Candidate::new(target, rules).skipped_for(&refusal));
    }
    if permit.is_none() {
        explanation.refused_by = RefusingList::of_model(rules, &considered[0]);
    }
}

async fn note_places(
    inquiry: &Inquiry,
    permit: &Permit,
    explanation: &mut Explanation,
) -> Result<(), ApiError> {
    let (caller, targets, now) = (permit.caller(), permit.targets(), UnixMicros::now());
    let places = inquiry.places(permit, now);
    let mut order: Vec<_> = (0..targets.len()).collect();
    let rank = |index: &usize| places.iter().position(|place| place.target == *index);
    order.sort_by_key(|index| rank(index).unwrap_or(usize::MAX));
    for index in order {
        let own: Vec<_> = places
            .iter()
            .filter(|it| it.target == index)
            .cloned()
            .collect();
        let candidate = Candidate::new(&targets[index], &caller.key().rules);
        match inquiry
            .ask(caller, &targets[index], &own, true, now)
            .await
            .outcome
        {
            Ok(grant) => explanation.targets.push(candidate.at(&grant.place)),
            Err(error) => explanation.skipped.push(candidate.skipped_for(&error)),
        }
    }

    let Finding {
        claim,
        readings,
        outcome,
    } = inquiry.search(permit, &places, true, now).await;
    if !readings.is_empty() {
        explanation.limits = Gauge::all(&claim, &readings);
    }
    let target = &targets[outcome.as_ref().map_or(0, |grant| grant.place.target)];
    explanation.admitted_by = Candidate::new(target, &caller.key().rules).admitted_by;
    let (payload, prices) = (&inquiry.sent.payload, &inquiry.view.config.prices);
    let passage = inquiry.passage(target, None);
    let edits = passage.map_or_else(|_| target.edits_for(payload), |it| it.edits);
    let forecast = CostEstimate::of(payload, &edits, target, prices, true);
    let lowered = (outcome.as_ref().ok()).and_then(|grant| grant.fit.lowered_cap);
    let worst_case = forecast.worst_case(target);
    explanation.worst_case_usd = worst_case.and_then(|worst| worst.most(lowered));
    explanation.lowered_max_tokens = lowered;
    outcome.map(drop)
}
