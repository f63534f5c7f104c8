//! The examples in the docs are run, and what the docs list is held against the gateway.

use std::fs;
use std::path::Path;

use crate::support::*;

pub fn page(name: &str) -> String {
    fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn pages() -> Vec<String> {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let names = folder.map(|file| format!("docs/{}", file.unwrap().file_name().display()));
    let names = names.filter(|name| name.ends_with(".md"));
    names.chain(["README.md".into()]).collect()
}

pub fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    (fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))).collect()
}

#[test]
fn every_config_in_the_docs_is_valid() {
    let authority = Authority::new();
    let mut checked = 0;
    for name in pages() {
        let text = page(&name);
        // Compose files and Kubernetes manifests are YAML too.
        let is_config = |block: &&str| !block.contains("image:");
        for config in blocks(&text, "yaml").into_iter().filter(is_config) {
            let mut sandbox = Sandbox::new()
                .file("cert.pem", &authority.certificate_pem)
                .file("key.pem", &authority.key_pem)
                .file("acme-ca.pem", &authority.root_pem)
                .file("service-account.json", r#"{"project_id": "acme"}"#);
            for (number, reference) in config.split("${").skip(1).enumerate() {
                let variable = reference.split(['}', ':']).next().unwrap();
                sandbox = sandbox.env(variable, &format!("{number:064}"));
            }
            let ran = sandbox.check(config);
            assert_eq!(ran.code, 0, "{name}: {}", ran.stderr);
            checked += 1;
        }
    }
    assert!(checked >= 5);
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for name in pages() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(&name);
        for link in page(&name).split("](").skip(1) {
            let target = link.split([')', '#']).next().unwrap();
            let is_there = target.contains("://") || folder.with_file_name(target).exists();
            assert!(is_there || target.is_empty(), "{name} links to {target}");
        }
    }
}

#[test]
fn the_example_config_runs_as_it_is_and_admits_nobody() {
    let example = page("config.example.yaml");
    assert_has(&example, "listen: \"127.0.0.1:8080\"");
    Gateway::start(example).chat("echo").send().expect(401);
}

#[test]
fn the_table_of_globs_is_true() {
    let provider = Provider::plain();
    let entry = provider.entry("");
    let providers = format!(
        "providers: {{openai: {entry}, groq: {entry}, openrouter: {entry}, local: {entry}}}\n"
    );
    let text = page("docs/guides/keys.md");
    let rows: Vec<_> = text
        .lines()
        .filter(|row| row.starts_with("| `") && row.contains("_models: "))
        .collect();
    assert!(rows.len() >= 5);
    for row in rows {
        let cells: Vec<Vec<_>> = row
            .split('|')
            .map(|cell| cell.split('`').skip(1).step_by(2).collect())
            .collect();
        let gateway = Gateway::start(providers.clone() + &alice(cells[1][0]));
        for (models, status) in [(&cells[2], 200), (&cells[3], 403)] {
            for model in models {
                assert_eq!(gateway.chat(model).send().status, status, "{row}: {model}");
            }
        }
    }
}

#[test]
fn every_metric_is_on_the_metrics_page() {
    let gateway = Gateway::before(&Provider::new(|_, wire| wire.json(500, &json!({}))), "");
    gateway.chat("gpt-4o").send().expect(500);
    gateway.chat("unknown").send().expect(404);
    let (metrics, docs) = (
        gateway.get("/metrics").text(),
        page("docs/reference/metrics.md"),
    );
    for declaration in metrics.split("# TYPE llm_gateway_").skip(1) {
        assert_has(
            &docs,
            &format!("`{}`", declaration.split(' ').next().unwrap()),
        );
    }
}

#[test]
fn the_table_of_providers_is_the_catalogs() {
    let table = Sandbox::new()
        .run(&["providers", "list", "--markdown"])
        .expect(0)
        .stdout;
    assert!(
        page("docs/guides/probes.md").ends_with(&table),
        "run `providers list --markdown`"
    );
}

#[test]
fn a_folder_imports_only_from_those_below_it_in_the_architecture() {
    fn code_in(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|it| code_in(&it.unwrap().path())).collect(),
            Err(_) => fs::read_to_string(path).unwrap(),
        }
    }
    let text = page("docs/architecture.md");
    let rows = text
        .lines()
        .filter_map(|row| row.strip_prefix("| `")?.split_once("/` |"));
    let folders = Vec::from_iter(rows.map(|(folder, _)| folder));
    assert!(folders.len() > 20);
    for (index, folder) in folders.iter().enumerate() {
        let code = code_in(
            &Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("src")
                .join(folder),
        );
        for above in &folders[..index] {
            assert!(
                !code.contains(&format!("crate::{above}")),
                "{folder} imports {above}"
            );
        }
    }
}
