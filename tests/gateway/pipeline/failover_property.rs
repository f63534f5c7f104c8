//! Random keys, named models and failures, against what each key may use by this file's own reading.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::*;

const PLACES: [&str; 6] = ["a/x", "a/y", "b/x", "b/y", "c/x", "c/y"];
const NAMES: [&str; 3] = ["n0", "n1", "n2"];

#[derive(Debug)]
struct Named {
    targets: Vec<&'static str>,
    fallbacks: Vec<&'static str>,
    max_attempts: usize,
}

#[derive(Debug)]
struct Case {
    allowed: Option<Vec<&'static str>>,
    denied: Vec<&'static str>,
    model: &'static str,
    moods: [Mood; 3],
    streams: bool,
    /// Whether the pauses from earlier cases have run out.
    is_later: bool,
}

/// Its fallbacks name only later models, so there is no loop.
fn named(index: usize) -> impl Strategy<Value = Named> {
    let later = [&NAMES[index + 1..], &PLACES[..3]].concat();
    let parts = (
        subsequence(&PLACES[..], 1..=3),
        subsequence(later, 0..=2),
        1..=6_usize,
    );
    parts.prop_map(|(targets, fallbacks, max_attempts)| Named {
        targets,
        fallbacks,
        max_attempts,
    })
}

fn case() -> impl Strategy<Value = Case> {
    let patterns = [&NAMES[..], &PLACES, &["a/*", "*/y"]].concat();
    let mut moods = [400, 401, 429, 500].map(Mood::Status).to_vec();
    moods.extend([
        Mood::HangsUpAfterHead,
        Mood::Sound,
        Mood::Sound,
        Mood::Sound,
    ]);
    let parts = (
        prop::option::weighted(0.7, subsequence(patterns.clone(), 0..=5)),
        subsequence(patterns, 0..=2),
        select([&NAMES[..], &NAMES, &PLACES[..2]].concat()),
        prop::array::uniform3(select(moods)),
        any::<[bool; 2]>(),
    );
    parts.prop_map(
        |(allowed, denied, model, moods, [streams, is_later])| Case {
            allowed,
            denied,
            model,
            moods,
            streams,
            is_later,
        },
    )
}

/// The places that `name` may lead to. `through` are the names that led to it.
fn permitted(
    models: &[Named],
    case: &Case,
    name: &'static str,
    through: &[&str],
) -> Vec<&'static str> {
    let named = NAMES
        .iter()
        .position(|it| *it == name)
        .map(|index| &models[index]);
    let matches = |pattern: &str, place: &str| match pattern {
        "a/*" => place.starts_with("a/"),
        "*/y" => place.ends_with("/y"),
        exact => exact == place || exact == name,
    };
    let may_use = |place: &&str| {
        (case.allowed.as_ref()).is_none_or(|all| all.iter().any(|it| matches(it, place)))
            && !(case.denied.iter()).any(|it| matches(it, place) || through.contains(it))
    };
    let own = named.map_or(vec![name], |named| named.targets.clone());
    let mut places: Vec<_> = own.into_iter().filter(may_use).collect();
    if let Some(named) = named.filter(|_| !places.is_empty()) {
        for fallback in &named.fallbacks {
            places.extend(permitted(
                models,
                case,
                fallback,
                &[through, &[name]].concat(),
            ));
        }
    }
    places
}

fn section(models: &[Named]) -> String {
    let entry = |(name, it): (&&str, &Named)| {
        let targets = it
            .targets
            .iter()
            .map(|it| json!({"provider": it[..1], "model": it[2..]}));
        let targets: Value = targets.collect();
        json!({"name": name, "targets": targets, "fallbacks": it.fallbacks, "max_attempts": it.max_attempts})
    };
    format!(
        "models: {}",
        NAMES.iter().zip(models).map(entry).collect::<Value>()
    )
}

fn check(fleet: &Fleet, gateway: &Gateway, models: &[Named], case: &Case) {
    let rules = json!({"allowedModels": case.allowed, "deniedModels": case.denied, "remaining": 5});
    let key = gateway.mint(with(budget(9.0, json!({})), rules));
    let request = with(
        chat(case.model),
        json!({"stream": case.streams, "max_tokens": 50}),
    );
    fleet.set(&case.moods);
    let question = json!({"key": key.id, "request": request});
    let explained = gateway.admin().post("/api/v1/ai/explain", question).data();
    assert!(fleet.calls().is_empty());
    let answer = gateway
        .post("/v1/chat/completions", &request)
        .key(&key.secret)
        .send();
    let (calls, standing) = (fleet.calls(), gateway.standing(&key));

    let permitted = permitted(models, case, case.model, &[]);
    assert!(
        calls.iter().all(|call| permitted.contains(&call.as_str())),
        "{calls:?}"
    );
    assert_eq!(calls.is_empty(), permitted.is_empty());
    assert!(
        (1..calls.len()).all(|at| !calls[..at].contains(&calls[at])),
        "{calls:?}"
    );
    let limit = NAMES
        .iter()
        .position(|it| *it == case.model)
        .map_or(1, |at| models[at].max_attempts);
    assert!(calls.len() <= limit, "{calls:?}");

    assert_eq!(explained["allowed"], !calls.is_empty());
    let place = |it: &Value| {
        format!(
            "{}/{}",
            it["provider"].as_str().unwrap(),
            it["model"].as_str().unwrap()
        )
    };
    let foreseen: Vec<_> = explained["targets"]
        .as_array()
        .unwrap()
        .iter()
        .map(place)
        .collect();
    assert_eq!(foreseen.first(), calls.first());
    assert!(
        calls.iter().all(|call| foreseen.contains(call)),
        "{calls:?} {foreseen:?}"
    );
    assert!(
        foreseen.iter().all(|it| permitted.contains(&it.as_str())),
        "{foreseen:?}"
    );

    let mood_at = |call: &String| case.moods[usize::from(call.as_bytes()[0] - b'a')];
    let spent = nanos(&standing["spend"]["total"]);
    match calls.last().map(mood_at) {
        None => {
            assert_eq!(
                (&explained["status"], &explained["code"]),
                (&json!(403), &answer.json()["error"]["code"])
            );
            assert_eq!((answer.status, spent), (403, 0));
        }
        Some(Mood::Sound) => assert_eq!((answer.status, spent), (200, COMPLETION)),
        // As the only attempt or the last, it has answered, and its cost is an estimate.
        Some(Mood::HangsUpAfterHead) => assert!(spent <= nanos(&explained["worstCaseUsd"])),
        Some(_) => assert!(
            answer.status >= 400 && spent == 0,
            "{} {spent}",
            answer.status
        ),
    }
    let is_final = |call| matches!(mood_at(call), Mood::Sound | Mood::Status(400));
    assert!(!calls.iter().rev().skip(1).any(is_final), "{calls:?}");
    assert_eq!(nanos(&standing["budgets"][0]["reserved"]), 0);
    assert_eq!(standing["remaining"], if calls.is_empty() { 5 } else { 4 });
}

#[test]
fn no_forbidden_model_is_sent_explain_agrees_and_only_the_answering_attempt_is_charged() {
    let config = Config {
        cases: 12,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };
    let worlds = (
        [named(0), named(1), named(2)],
        prop::collection::vec(case(), 25),
    );
    let outcome = TestRunner::new(config).run(&worlds, |(models, cases)| {
        let fleet = Fleet::of(3);
        let gateway = fleet.start(&section(&models));
        let mut hour = 0;
        for case in &cases {
            hour += usize::from(case.is_later);
            // Set anew each time, so that no pause runs out between the question and the request.
            gateway.sandbox.set_clock(&format!(
                "2030-01-{:02}T{:02}:00:00Z",
                1 + hour / 24,
                hour % 24
            ));
            println!("{case:?}");
            check(&fleet, &gateway, &models, case);
        }
        Ok(())
    });
    outcome.unwrap();
}
