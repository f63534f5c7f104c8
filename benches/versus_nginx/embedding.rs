//! Routes labelled public prompts with the built-in model: `routes eval` against ONNX Runtime.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::contender::{Binary, Contender, Program};
use crate::machine::{Machine, run_command};
use crate::measure::{Measure, Sample};

/// A cache that outlasts the run, so that the model is downloaded once.
pub const HF_HOME: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/huggingface");
const MODEL_FOLDER: &str = "llm-gateway/Xenova--all-MiniLM-L6-v2";
const REFERENCE_SCRIPT: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/benches/versus_nginx/onnx_runtime.py"
);

/// Makes the gateway download its model up front, so that no measurement includes the download.
pub fn fetch_model(machine: &Machine) -> Result<PathBuf> {
    let model = Path::new(HF_HOME).join(MODEL_FOLDER);
    if !model.is_dir() {
        let routes = BTreeMap::from([("any".to_owned(), vec!["hello".to_owned()])]);
        let (_folder, mut command) = gateway_command(machine, Binary::UnderTest, routes)?;
        run_command(command.args(["explain", "--key", "any"]))?;
    }
    ensure!(model.is_dir(), "the gateway could not download its model");
    Ok(model)
}

pub fn measure(contender: Contender, machine: &Machine) -> Result<Sample> {
    let shared = env::var_os("LLM_GATEWAY_SHARED").map_or("../shared".into(), PathBuf::from);
    let data = fs::canonicalize(shared.join("routing-data"));
    let data = data.context("there is no routing-data; set LLM_GATEWAY_SHARED")?;
    let (model, prompts) = (fetch_model(machine)?, data.join("prompts.jsonl"));
    let routes = data.join("routes.json");
    let report = if contender.program == Program::OnnxRuntime {
        let mut command = machine.on_proxy_core();
        run_command(
            command
                .args(["python3", REFERENCE_SCRIPT])
                .args([model, routes, prompts]),
        )?
    } else {
        let routes = serde_json::from_slice(&fs::read(routes)?)?;
        let (_folder, mut command) = gateway_command(machine, contender.binary, routes)?;
        run_command(command.args(["routes", "eval", "--json"]).arg(prompts))?
    };
    let report: Value = serde_json::from_str(&report).with_context(|| report.clone())?;
    let figure = |name: &str| report[name].as_f64().with_context(|| format!("no {name}"));
    Ok(vec![
        (Measure::Time, figure("millisecondsPerPrompt")? / 1000.0),
        (Measure::Accuracy, figure("accuracy")?),
    ])
}

/// A gateway command with these routes and default settings, and the folder that holds its config.
fn gateway_command(
    machine: &Machine,
    binary: Binary,
    routes: BTreeMap<String, Vec<String>>,
) -> Result<(TempDir, Command)> {
    let route = |(name, examples)| json!({"name": name, "model": "echo", "examples": examples});
    let config = json!({
        "providers": {"echo": {}},
        "api_keys": {"keys": [{"name": "any", "key": crate::exchange::CLIENT_KEY}]},
        "routing": {"semantic": {}, "routes": Value::from_iter(routes.into_iter().map(route))},
    });
    let folder = TempDir::with_prefix("versus-nginx-")?;
    fs::write(folder.path().join("config.yaml"), config.to_string())?;
    let mut command = machine.on_proxy_core();
    command.arg(machine.gateway(binary)).current_dir(&folder);
    command
        .env("HF_HOME", HF_HOME)
        .env_remove("LLM_GATEWAY_CONFIG");
    Ok((folder, command))
}
