//! Turns a comparison's rounds into a Markdown table of medians, and checks its targets.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::zip;

use crate::comparison::{Comparison, Target};
use crate::measure::{Measure, Sample, quantile};
use crate::workload::Workload;

pub struct Report {
    comparison: Comparison,
    rows: BTreeMap<(Workload, Measure), Row>,
}

impl Report {
    /// Creates a row for each target, so that a target that nothing measures is reported as missed.
    pub fn new(comparison: Comparison, workloads: &[Workload]) -> Self {
        let rows = (comparison.targets.iter())
            .filter(|(workload, ..)| workloads.contains(workload))
            .map(|&(workload, measure, _)| ((workload, measure), Row::default()))
            .collect();
        Self { comparison, rows }
    }

    pub fn record(&mut self, workload: Workload, [baseline, candidate]: [Sample; 2]) {
        for (measure, value) in baseline {
            self.row(workload, measure).baseline.push(value);
        }
        for (measure, value) in candidate {
            self.row(workload, measure).candidate.push(value);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.values().all(|row| row.candidate.is_empty())
    }

    /// A line for each target that was missed.
    pub fn missed_targets(&self) -> impl Iterator<Item = String> {
        self.rows.iter().filter_map(|(&(workload, measure), row)| {
            let target = self.comparison.target(workload, measure)?;
            let (name, bound) = (self.comparison.name, target.format(measure));
            (!row.meets(target)).then(|| format!("{name}, {workload}, {measure}: not {bound}"))
        })
    }

    fn row(&mut self, workload: Workload, measure: Measure) -> &mut Row {
        self.rows.entry((workload, measure)).or_default()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| Workload | Measure | {} | {} | Ratio (range) | Target |",
            self.comparison.baseline.name, self.comparison.candidate.name
        )?;
        writeln!(f, "|---|---|---:|---:|---:|---|")?;
        for (&(workload, measure), row) in &self.rows {
            let [baseline, candidate] = [&row.baseline, &row.candidate]
                .map(|rounds| median(rounds).map_or("–".to_owned(), |it| measure.format(it)));
            let ratios = row.ratios().map_or("–".to_owned(), |it| it.to_string());
            let verdict = match self.comparison.target(workload, measure) {
                Some(target) if row.meets(target) => format!("{}: met", target.format(measure)),
                Some(target) => format!("{}: **missed**", target.format(measure)),
                None => String::new(),
            };
            writeln!(
                f,
                "| {workload} | {measure} | {baseline} | {candidate} | {ratios} | {verdict} |"
            )?;
        }
        Ok(())
    }
}

/// One measure of one workload, round by round. Some measures have no baseline value.
#[derive(Default)]
struct Row {
    baseline: Vec<f64>,
    candidate: Vec<f64>,
}

impl Row {
    /// Ratios are taken within a round, where both sides had the same noise. Noise can push a
    /// measure that is a difference to zero or below, and such a round has no ratio.
    fn ratios(&self) -> Option<Ratios> {
        let ratios: Vec<f64> = zip(&self.candidate, &self.baseline)
            .filter(|&(&value, &baseline)| value > 0.0 && baseline > 0.0)
            .map(|(value, baseline)| value / baseline)
            .collect();
        Some(Ratios {
            median: median(&ratios)?,
            lowest: quantile(&ratios, 0.0),
            highest: quantile(&ratios, 1.0),
        })
    }

    fn meets(&self, target: Target) -> bool {
        let ratio = self.ratios().map(|ratios| ratios.median);
        target.is_met(median(&self.candidate), ratio)
    }
}

fn median(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| quantile(values, 0.5))
}

struct Ratios {
    lowest: f64,
    median: f64,
    highest: f64,
}

impl fmt::Display for Ratios {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2}", self.median)?;
        if self.lowest < self.highest {
            write!(f, " ({:.2}–{:.2})", self.lowest, self.highest)?;
        }
        Ok(())
    }
}
