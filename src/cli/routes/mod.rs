//! `llm-gateway routes`

mod prompts;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Context;
use clap::Subcommand;
use serde_json::{Value, json};

use super::{ConfigOption, block_on, note, onlooker, print, table};
use crate::pipeline::OwnErrands;
use crate::routing::Route;
use crate::routing::eval::{Trial, Tuning};

#[derive(Subcommand)]
pub enum Routes {
    /// Print the accuracy, the confusion table, and the thresholds that would do best.
    Eval {
        /// JSON Lines or CSV, with a `text` and a `route` for each prompt
        file: PathBuf,
        #[command(flatten)]
        config: ConfigOption,
        /// Print JSON, and no tables
        #[arg(long)]
        json: bool,
    },
}

impl Routes {
    pub fn execute(self) -> anyhow::Result<()> {
        let Self::Eval { file, config, json } = self;
        let config = config.load()?;
        let settings = config.routing.clone();
        let settings = settings.context("the config has no routes; add `routing.routes`")?;
        let prompts = prompts::read(&file, &settings.routes)?;
        let (trials, tunings) = block_on(async {
            let (gateway, readiness) = onlooker(config).await?;
            readiness.context("can't embed the routes' examples")?;
            let router = gateway.snapshot().router.clone().expect("there are routes");
            let (errands, mut trials) = (OwnErrands::of_the_system(gateway), Vec::new());
            for prompt in &prompts {
                trials.push(
                    router
                        .try_prompt(&prompt.text, prompt.route, &errands)
                        .await,
                );
            }
            let tunings = router.tune(&trials);
            Ok((trials, tunings))
        })?;
        let failures: Vec<_> = trials
            .iter()
            .filter_map(|it| it.decision.failure())
            .collect();
        if let Some((layer, why)) = failures.first() {
            let (count, layer) = (failures.len(), layer.name());
            note(format_args!(
                "warning: {count} prompt(s) took the default route because a layer failed; first `{layer}`: {why}"
            ));
        }
        let report = Report::new(&settings.routes, &trials, tunings);
        match json {
            true => print(serde_json::to_string_pretty(&report.to_json())?),
            false => print(report.to_text()),
        }
    }
}

struct Report<'a> {
    routes: &'a [Route],
    prompts: usize,
    /// By the route that was expected, and then the one that was chosen.
    confusion: Vec<Vec<usize>>,
    methods: BTreeMap<&'static str, usize>,
    milliseconds_per_prompt: f64,
    tunings: Vec<Tuning>,
}

impl<'a> Report<'a> {
    fn new(routes: &'a [Route], trials: &[Trial], tunings: Vec<Tuning>) -> Self {
        let (mut confusion, mut methods) =
            (vec![vec![0; routes.len()]; routes.len()], BTreeMap::new());
        for trial in trials {
            confusion[trial.expected][trial.chosen()] += 1;
            *methods.entry(trial.decision.method.name()).or_default() += 1;
        }
        let seconds: f64 = trials.iter().map(|trial| trial.time.as_secs_f64()).sum();
        Self {
            routes,
            prompts: trials.len(),
            confusion,
            methods,
            milliseconds_per_prompt: seconds * 1000.0 / trials.len() as f64,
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

    fn share(&self, count: usize) -> f64 {
        count as f64 / self.prompts as f64
    }

    fn names(&self) -> impl Iterator<Item = String> {
        self.routes.iter().map(|route| route.name.clone())
    }

    fn to_json(&self) -> Value {
        let row = |counts: &Vec<usize>| Value::from_iter(self.names().zip(counts.iter().copied()));
        let tuning = |it: &Tuning| {
            json!({
                "comparison": it.comparison.name(),
                "threshold": it.threshold,
                "ambiguousThreshold": it.ambiguous_threshold,
                "accuracy": self.share(it.correct),
            })
        };
        json!({
            "prompts": self.prompts,
            "correct": self.correct(),
            "accuracy": self.share(self.correct()),
            "millisecondsPerPrompt": self.milliseconds_per_prompt,
            "methods": self.methods,
            "confusion": Value::from_iter(self.names().zip(self.confusion.iter().map(row))),
            "best": Value::from_iter(self.tunings.iter().map(tuning)),
        })
    }

    fn to_text(&self) -> String {
        let percent = |count| format!("{:.1}%", self.share(count) * 100.0);
        let methods: Vec<_> = self
            .methods
            .iter()
            .map(|(name, n)| format!("{name} {n}"))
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
            table::plain([heading].into_iter().chain(rows)),
        );
        if !self.tunings.is_empty() {
            let rows = self.tunings.iter().map(|it| {
                let ambiguous = it
                    .ambiguous_threshold
                    .map_or("-".into(), |it| format!("{it:.2}"));
                [
                    it.comparison.name().into(),
                    format!("{:.2}", it.threshold),
                    ambiguous,
                    percent(it.correct),
                ]
            });
            let table = table::headed(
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
