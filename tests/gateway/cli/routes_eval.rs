//! The `routes eval` command.

use crate::cli::commands::utf16;
use crate::routing::layers::{CLASSIFIER, COOKING, RoutingProvider, SEMANTIC};
use crate::support::*;

const PROMPTS: [(&str, &str); 4] = [
    ("code", "coding"),
    ("code, \"noise\"", "coding"),
    ("food", "cooking"),
    ("food noise noise noise", "general"),
];

fn eval(layers: &[&str], file: impl AsRef<[u8]>, more: &[&str]) -> CommandOutput {
    let sandbox = Sandbox::new().file("config.yaml", RoutingProvider::new().config(layers));
    let output = sandbox
        .clone()
        .file("prompts", file)
        .run(&[&["routes", "eval", "prompts"], more].concat());
    assert!(!sandbox.path("llm-gateway-data").exists());
    output
}

fn json_lines(prompts: &[(&str, &str)]) -> String {
    let line =
        |(text, route): &(&str, &str)| format!("{}\n", json!({"text": text, "route": route}));
    prompts.iter().map(line).collect()
}

fn report(layers: &[&str], file: impl AsRef<[u8]>) -> Value {
    serde_json::from_str(&eval(layers, file, &["--json"]).expect(0).stdout).unwrap()
}

#[test]
fn eval_reports_accuracy_confusion_and_thresholds_that_do_better() {
    let output = report(&[SEMANTIC], json_lines(&PROMPTS));
    assert_includes(
        &output,
        json!({"accuracy": 0.75, "methods": {"semantic": 2, "default": 2}}),
    );
    assert_eq!(
        output["confusion"]["coding"],
        json!({"general": 1, "coding": 1, "cooking": 0})
    );
    assert_includes(
        &output["best"][0],
        json!({"threshold": 0.7, "accuracy": 1.0}),
    );
    let tuned = SEMANTIC.replace('}', ", threshold: 0.7}");
    assert_eq!(report(&[&tuned], json_lines(&PROMPTS))["accuracy"], 1.0);

    let text = eval(&[SEMANTIC], json_lines(&PROMPTS), &[])
        .expect(0)
        .stdout;
    for part in [
        "Accuracy: 75.0% (3 of 4)",
        "Time per prompt",
        "coding   1        1       0",
        "0.70",
    ] {
        assert_has(&text, part);
    }
}

#[test]
fn with_a_classifier_the_ambiguous_threshold_is_tuned_too() {
    let misleading = format!("code noise noise {COOKING}");
    let prompts = [&PROMPTS[..], &[(&misleading, "cooking")]].concat();
    let best = report(&[SEMANTIC, CLASSIFIER], json_lines(&prompts))["best"][0].take();
    assert_includes(
        &best,
        json!({"threshold": 0.7, "ambiguousThreshold": 0.44, "accuracy": 1.0}),
    );
}

#[test]
fn every_delimiter_line_ending_and_encoding_gives_the_same_prompts() {
    let csv = |separator: &str, newline: &str| {
        let row = |(text, route): &(&str, &str)| {
            format!(
                "{route}{separator}\"{}\"{newline}",
                text.replace('"', "\"\"")
            )
        };
        format!(
            "Route{separator}Text{newline}{}{separator}{newline}",
            PROMPTS.iter().map(row).collect::<String>()
        )
    };
    let utf16 = |text: String| utf16(&text, u16::to_le_bytes);
    let files: [Vec<u8>; 6] = [
        csv(",", "\n").into(),
        format!("\u{FEFF}{}", csv(";", "\r\n")).into(),
        csv(",", "\r").into(),
        utf16(csv("\t", "\r\n")),
        format!(
            "\u{FEFF}\r\n{}",
            json_lines(&PROMPTS).replace('\n', "\r\n\r\n")
        )
        .into(),
        utf16(json_lines(&PROMPTS)),
    ];
    for file in files {
        assert_includes(
            &report(&[SEMANTIC], file),
            json!({"prompts": 4, "correct": 3}),
        );
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number() {
    let good = json_lines(&PROMPTS[..1]);
    for (file, error) in [
        (
            format!("{good}\n{{\"text\": \"a\""),
            "line 3: must be one JSON object",
        ),
        (
            format!("{good}{{\"text\": \"a\"}}"),
            "line 2: needs a `route`",
        ),
        (
            good.replace("coding", "codng"),
            "line 1: there is no route `codng`; did you mean `coding`?",
        ),
        (
            "text,route\n\"two\nlines\",coding\n\na,b,coding".into(),
            "line 5: has 3 columns",
        ),
        (
            "text,route\n\"open,coding\nb,coding".into(),
            "line 2: has a quote that is not closed",
        ),
        (
            "route,text\ncoding,\"segfault in main\ncooking,food\n".into(),
            "line 2: has a quote that is not closed",
        ),
        (
            "route;text\ncoding;\"a\nb\"\ncoding;\"open \"\"\ncooking;\"food\"\n".into(),
            "line 4: has a quote that is not closed",
        ),
        ("text,route\n5\" disk".into(), "line 2: has 1 columns"),
        ("text,route\n,coding".into(), "line 2: its `text` is empty"),
        (
            "prompt,label\na,coding".into(),
            "line 1: must name the columns",
        ),
        ("text,route\n".into(), "has no prompts"),
        (String::new(), "has no prompts"),
    ] {
        let output = eval(&[SEMANTIC], file, &[]).expect(1);
        assert_has(&output.stderr, error);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn an_embedder_that_is_down_is_an_error_and_not_a_low_score() {
    let provider = RoutingProvider::new();
    provider.set_fault(Some(ProviderConnection::hang_up));
    let sandbox = Sandbox::new()
        .file("my.yaml", provider.config(&[SEMANTIC]))
        .file("p", json_lines(&PROMPTS));
    let output = sandbox
        .run(&["routes", "eval", "p", "--config", "my.yaml"])
        .expect(1);
    assert_has(&output.stderr, "can't embed the routes' examples");
}
