//! `llm-gateway routes`: evaluates the semantic routes against labelled prompts.

mod prompts;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Context;
use clap::Subcommand;
use serde_json::{Value, json};

use super::{ConfigOption, block_on, load_read_only_state, print, print_stderr, table};
use crate::pipeline::InternalModelClient;
use crate::routing::Route;
use crate::routing::eval::{PromptResult, Tuning};

#[derive(Subcommand)]
pub enum RoutesCommand {
    /// Print the accuracy, the confusion table, and the thresholds that would do best.
    Eval {
        /// JSON Lines or CSV, with a `text` and a `route` for each prompt
        file: PathBuf,
        #[command(flatten)]
        config: ConfigOption,
        /// Print JSON instead of tables
        #[arg(long)]
        json: bool,
    },
}

impl RoutesCommand {
    pub fn execute(self) -> anyhow::Result<()> {
        let Self::Eval { file, config, json } = self;
        let config = config.load()?;
        let settings = config.routing.clone();
        let settings = settings.context("the config has no routes; add `routing.routes`")?;
        let prompts = prompts::read(&file, &settings.routes)?;
        let (results, tunings) = block_on(async {
            let (state, embedded) = load_read_only_state(config).await?;
            embedded.context("can't embed the routes' examples")?;
            let router = state.snapshot().router.clone().expect("there are routes");
            let (client, mut results) = (InternalModelClient::new(state), Vec::new());
            for prompt in &prompts {
                results.push(
                    router
                        .evaluate_prompt(&prompt.text, prompt.route, &client)
                        .await,
                );
            }
            let tunings = router.tune(&results);
            Ok((results, tunings))
        })?;
        let failures: Vec<_> = results
            .iter()
            .filter_map(|result| result.decision.failure())
            .collect();
        if let Some((layer, error)) = failures.first() {
            let (count, layer) = (failures.len(), layer.name());
            print_stderr(format_args!(
                "warning: {count} prompt(s) took the default route because a layer failed; first `{layer}`: {error}"
            ));
        }
        let report = EvalReport::new(&settings.routes, &results, tunings);
        match json {
            true => print(serde_json::to_string_pretty(&report.to_json())?),
            false => print(report.to_text()),
        }
    }
}

struct EvalReport<'a> {
    routes: &'a [Route],
    prompts: usize,
    /// Prompt counts, indexed by the expected route and then by the chosen one.
    confusion: Vec<Vec<usize>>,
    methods: BTreeMap<&'static str, usize>,
    milliseconds_per_prompt: f64,
    tunings: Vec<Tuning>,
}

impl<'a> EvalReport<'a> {
    fn new(routes: &'a [Route], results: &[PromptResult], tunings: Vec<Tuning>) -> Self {
        let (mut confusion, mut methods) =
            (vec![vec![0; routes.len()]; routes.len()], BTreeMap::new());
        for result in results {
            confusion[result.expected][result.chosen()] += 1;
            *methods.entry(result.decision.method.name()).or_default() += 1;
        }
        let seconds: f64 = results
            .iter()
            .map(|result| result.latency.as_secs_f64())
            .sum();
        Self {
            routes,
            prompts: results.len(),
            confusion,
            methods,
            milliseconds_per_prompt: seconds * 1000.0 / results.len() as f64,
            tunings,
        }
    }

    fn correct(&self) -> usize {
        self.confusion
            .iter()
            .enumerate()
            .map(|(index, row)| row[index])
            .sum()
    }

    fn fraction(&self, count: usize) -> f64 {
        count as f64 / self.prompts as f64
    }

    fn names(&self) -> impl Iterator<Item = String> {
        self.routes.iter().map(|route| route.name.clone())
    }

    fn to_json(&self) -> Value {
        let row = |counts: &Vec<usize>| Value::from_iter(self.names().zip(counts.iter().copied()));
        let tuning_json = |tuning: &Tuning| {
            json!({
                "comparison": tuning.comparison.name(),
                "threshold": tuning.threshold,
                "ambiguousThreshold": tuning.ambiguous_threshold,
                "accuracy": self.fraction(tuning.correct),
            })
        };
        json!({
            "prompts": self.prompts,
            "correct": self.correct(),
            "accuracy": self.fraction(self.correct()),
            "millisecondsPerPrompt": self.milliseconds_per_prompt,
            "methods": self.methods,
            "confusion": Value::from_iter(self.names().zip(self.confusion.iter().map(row))),
            "best": Value::from_iter(self.tunings.iter().map(tuning_json)),
        })
    }

    fn to_text(&self) -> String {
        let percent = |count| format!("{:.1}%", self.fraction(count) * 100.0);
        let methods: Vec<_> = self
            .methods
            .iter()
            .map(|(name, count)| format!("{name} {count}"))
            .collect();
        let heading = ["".to_owned()].into_iter().chain(self.names()).collect();
        let rows = (self.names().zip(&self.confusion)).map(|(name, counts)| {
            [name]
                .into_iter()
                .chain(counts.iter().map(usize::to_string))
                .collect()
        });
        let mut text = format!(
            "Accuracy: {} ({} of {})\nTime per prompt: {:.2} ms\nDecided by: {}\n\n\
             Confusion table (rows are your labels, columns the routes chosen):\n{}",
            percent(self.correct()),
            self.correct(),
            self.prompts,
            self.milliseconds_per_prompt,
            methods.join(", "),
            table::render([heading].into_iter().chain(rows)),
        );
        if !self.tunings.is_empty() {
            let rows = self.tunings.iter().map(|tuning| {
                let ambiguous = tuning
                    .ambiguous_threshold
                    .map_or("-".into(), |threshold| format!("{threshold:.2}"));
                [
                    tuning.comparison.name().into(),
                    format!("{:.2}", tuning.threshold),
                    ambiguous,
                    percent(tuning.correct),
                ]
            });
            let table = table::render_with_heading(
                ["comparison", "threshold", "ambiguous_threshold", "accuracy"],
                rows,
            );
            text += &format!(
                "\n\nThe settings that would do best on these prompts, best first:\n{table}"
            );
        }
        text
    }
}
