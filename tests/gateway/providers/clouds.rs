//! Google's and Amazon's lists of models, and the renewal of their tokens. Signatures are checked in
//! `suites/real`, by software that is not ours.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::support::*;

/// STS, which numbers its tokens, and Bedrock at one address.
struct Aws {
    server: Provider,
    issued: Arc<AtomicU64>,
    /// Bedrock rejects the tokens up to this one.
    revoked: Arc<AtomicU64>,
    /// STS answers once it can lock this.
    turn: Arc<Mutex<()>>,
}

impl Aws {
    fn new(life_seconds: i64) -> Self {
        let (issued, revoked) = (Arc::<AtomicU64>::default(), Arc::<AtomicU64>::default());
        let turn = Arc::<Mutex<()>>::default();
        let (count, floor, its_turn) = (issued.clone(), revoked.clone(), turn.clone());
        let server = Provider::new(move |seen, wire| {
            if seen.path() == "/" {
                let (number, expiry) = (
                    count.fetch_add(1, SeqCst) + 1,
                    jiff::Timestamp::now().as_second() + life_seconds,
                );
                let expiry = jiff::Timestamp::from_second(expiry).unwrap();
                let fields = format!(
                    "<AccessKeyId>A</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>session-token-{number}</SessionToken><Expiration>{expiry}</Expiration>"
                );
                drop(its_turn.lock());
                return wire.answer(200, &[], fields);
            }
            let token = seen.header("x-amz-security-token").unwrap();
            if number_of(seen) <= floor.load(SeqCst) {
                wire.json(
                    403,
                    &json!({"message": "The security token included in the request is invalid."}),
                );
            } else if seen.path().contains("gossip") {
                wire.json(400, &json!({"message": format!("You sent {token}")}));
            } else {
                wire.json(200, &Polyglot::greeting(seen.path()));
            }
        });
        Self {
            server,
            issued,
            revoked,
            turn,
        }
    }

    fn gateway(&self) -> Gateway {
        let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &self.server.url);
        let sandbox = sandbox
            .env("AWS_ACCESS_KEY_ID", "OWN")
            .env("AWS_SECRET_ACCESS_KEY", "own");
        let role = "{region: eu-west-1, role_arn: 'arn:aws:iam::123456789012:role/llm'}";
        sandbox.start(format!(
            "providers: {{bedrock: {role}}}\n{}{}",
            alice(""),
            root()
        ))
    }
}

fn number_of(seen: &Seen) -> u64 {
    let token = seen.header("x-amz-security-token").unwrap_or("0");
    token.rsplit('-').next().unwrap().parse().unwrap()
}

#[test]
fn one_token_serves_a_crowd_stays_secret_and_is_replaced_once_it_is_rejected() {
    let aws = Aws::new(3600);
    let gateway = aws.gateway();
    thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| gateway.chat("bedrock/m").send().expect(200).status);
        }
    });
    assert_eq!(aws.issued.load(SeqCst), 1);
    assert_lacks(
        &gateway.chat("bedrock/gossip").send().expect(400).text(),
        "session-token",
    );

    aws.revoked.store(1, SeqCst);
    gateway
        .chat("bedrock/m")
        .send()
        .refusal(502, "upstream_credential_rejected");
    gateway.chat("bedrock/m").send().expect(200);
    assert_eq!(number_of(&aws.server.last()), 2);
    assert_lacks(&gateway.log(), "session-token");
}

#[test]
fn a_token_is_renewed_while_it_still_serves() {
    let aws = Aws::new(8);
    let gateway = aws.gateway();
    let token_in_use = || {
        gateway.chat("bedrock/m").send().expect(200);
        let mut calls = aws.server.seen().into_iter();
        number_of(&calls.rfind(|seen| seen.path() != "/").unwrap())
    };
    assert_eq!(token_in_use(), 1);
    let slow_sts = aws.turn.lock().unwrap();
    eventually("a second token was asked for", || {
        assert_eq!(token_in_use(), 1);
        aws.issued.load(SeqCst) == 2
    });
    assert_eq!(token_in_use(), 1);
    drop(slow_sts);
    eventually("the second token was in use", || token_in_use() == 2);
}

#[test]
fn the_gateways_own_identity_serves_no_organization_that_may_not_use_the_systems() {
    let aws = Aws::new(3600);
    let gateway = aws.gateway();
    let admin = gateway.admin();
    let organization = admin.create(
        "/api/v1/organizations",
        json!({"name": "acme", "useSystemCredentials": false}),
    );
    let key = admin.mint(json!({"organizationId": organization.id}));
    let credential = json!({"scope": "organization", "organizationId": organization.id, "providerId": "bedrock", "name": "n", "awsRegion": "eu-west-1"});
    admin.create("/api/model-credentials", credential);
    gateway
        .chat("bedrock/m")
        .key(&key.secret)
        .send()
        .refusal(503, "no_credential");
    assert!(aws.server.seen().is_empty());
}

#[test]
fn a_cloud_that_gives_no_token_is_not_asked_again_for_each_request() {
    for (status, code, error) in [
        (403, "AccessDenied", "upstream_credential_rejected"),
        (500, "InternalFailure", "upstream_unreachable"),
    ] {
        let server =
            Provider::new(move |_, wire| wire.answer(status, &[], format!("<Code>{code}</Code>")));
        let aws = Aws {
            server,
            ..Aws::new(0)
        };
        let gateway = aws.gateway();
        for _ in 0..10 {
            gateway.chat("bedrock/m").send().refusal(502, error);
        }
        assert!(aws.server.seen().len() < 10);
        assert_eq!(gateway.tokens(), [0; 3]);
        gateway.logged("no token from the cloud");
    }
}

#[test]
fn the_clouds_models_are_listed() {
    let provider = Provider::serve(None, |seen, wire| {
        let named =
            |names: &[&str]| Value::from_iter(names.iter().map(|name| json!({"name": name})));
        let list = match seen.path().split('?').next().unwrap() {
            "/v1beta/models" => json!({"models": named(&["models/gemini-3-pro"])}),
            "/v1beta1/publishers/google/models" => {
                json!({"publisherModels": named(&["publishers/google/models/gemini-3-flash", "publishers/google/models/bert"])})
            }
            "/foundation-models" => {
                json!({"modelSummaries": [{"modelId": "amazon.nova-lite-v1:0"}]})
            }
            "/inference-profiles" => {
                json!({"inferenceProfileSummaries": [{"inferenceProfileId": "eu.anthropic.claude"}]})
            }
            other => panic!("{other}"),
        };
        wire.json(200, &list);
    });
    let gateway = Gateway::start(format!(
        "providers: {{gemini: {0}, vertexai: {0}, bedrock: {0}}}",
        provider.entry("")
    ));
    let list = gateway.get("/v1/models").json();
    let mut ids = Vec::from_iter(
        list["data"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["id"].as_str().unwrap()),
    );
    ids.sort_unstable();
    assert_eq!(
        ids,
        [
            "bedrock/amazon.nova-lite-v1:0",
            "bedrock/eu.anthropic.claude",
            "gemini-3-pro",
            "vertexai/gemini-3-flash"
        ]
    );
}
