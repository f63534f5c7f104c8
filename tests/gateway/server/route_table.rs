//! Walks the route table, so that a new row can't be reachable without a credential by accident.

use crate::support::*;

const PUBLIC: [&str; 3] = ["/health", "/ready", "/metrics"];

#[test]
fn every_route_that_is_not_public_rejects_a_client_with_no_credential() {
    let provider = Provider::plain();
    let gateway = Gateway::with_provider(
        &provider,
        &(admin_section() + "verify: {require_token: true}"),
    );
    let (mut guarded, mut public) = (0, Vec::new());
    for (method, path) in llm_gateway::methods_and_paths() {
        let path = match path.split_once('{') {
            Some(("/api/", _)) => "/api/v1/organizations".to_owned(),
            Some((prefix, _)) => format!("{prefix}keys"),
            None => path,
        };
        for method in method.map_or(vec!["GET", "POST", "PUT", "DELETE"], |it| vec![it]) {
            let request = Request::new(gateway.address, method, &path).json(&chat("gpt-4o"));
            let response = request.send();
            let is_sent_to_sign_in =
                (response.header("location")).is_some_and(|to| to.starts_with("/console/sign-in"));
            match response.status == 401 || is_sent_to_sign_in {
                true => guarded += 1,
                false => public.push(path.clone()),
            }
        }
    }
    assert_eq!(public, PUBLIC);
    assert!(guarded >= 60, "only {guarded} rows were tried");
    assert!(provider.requests().is_empty());
}

#[test]
fn an_unknown_path_below_an_apis_own_gets_that_apis_error_shape() {
    let gateway = Gateway::start(api_keys_section(""));
    let error = |path| gateway.post(path, &chat("m")).send().expect(404).json();
    assert_eq!(error("/v1/messages/batches")["type"], "error");
    assert_eq!(error("/v1/files").get("type"), None);
}
