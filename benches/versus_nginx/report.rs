//! Turns the rounds into a Markdown table of medians, and holds them against the targets.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::zip;

use crate::contender::{Contender, NGINX};
use crate::measure::{Measure, Sample, quantile};
use crate::workload::Workload;

pub struct Report {
    /// Everyone but nginx.
    challengers: Vec<&'static Contender>,
    rows: BTreeMap<(Workload, Measure), Row>,
}

impl Report {
    pub fn new(contenders: &[&'static Contender]) -> Self {
        let mut challengers = contenders.to_vec();
        challengers.retain(|contender| contender.name != NGINX.name);
        Self {
            challengers,
            rows: BTreeMap::new(),
        }
    }

    pub fn record(&mut self, workload: Workload, contender: &Contender, sample: Sample) {
        for (measure, value) in sample {
            let row = self.rows.entry((workload, measure)).or_default();
            row.rounds.entry(contender.name).or_default().push(value);
        }
    }

    /// A line for each target that was missed.
    pub fn misses(&self) -> Vec<String> {
        let mut misses = Vec::new();
        for (&(workload, measure), row) in &self.rows {
            for contender in &self.challengers {
                if let Some(target) = contender.target(workload, measure)
                    && !row.meets(contender, target)
                {
                    let name = contender.name;
                    misses.push(format!("{name}, {workload}, {measure}: over {target} ×"));
                }
            }
        }
        misses
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| Workload | Measure | {} |", NGINX.name)?;
        for contender in &self.challengers {
            write!(f, " {} | ÷ nginx (range) | Target |", contender.name)?;
        }
        let columns = "---:|---:|---|".repeat(self.challengers.len());
        writeln!(f, "\n|---|---|---:|{columns}")?;

        for (&(workload, measure), row) in &self.rows {
            let baseline = measure.show(row.median(&NGINX));
            write!(f, "| {workload} | {measure} | {baseline} |")?;
            for contender in &self.challengers {
                let value = measure.show(row.median(contender));
                let ratios = row
                    .ratios(contender)
                    .map_or("–".to_owned(), |r| r.to_string());
                let verdict = match contender.target(workload, measure) {
                    Some(target) if row.meets(contender, target) => format!("≤ {target}: met"),
                    Some(target) => format!("≤ {target}: **missed**"),
                    None => String::new(),
                };
                write!(f, " {value} | {ratios} | {verdict} |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// One measure of one workload.
#[derive(Default)]
struct Row {
    /// Each contender's values, round by round.
    rounds: BTreeMap<&'static str, Vec<f64>>,
}

impl Row {
    fn median(&self, contender: &Contender) -> f64 {
        quantile(&self.rounds[contender.name], 0.5)
    }

    /// Ratios are taken within a round, where both sides met the same noise. A measure that is
    /// a difference can be pushed to zero or below by it, and such a round has no ratio.
    fn ratios(&self, contender: &Contender) -> Option<Ratios> {
        let ratios: Vec<f64> = zip(&self.rounds[contender.name], &self.rounds[NGINX.name])
            .filter(|&(&value, &baseline)| value > 0.0 && baseline > 0.0)
            .map(|(value, baseline)| value / baseline)
            .collect();
        (!ratios.is_empty()).then(|| Ratios {
            lowest: quantile(&ratios, 0.0),
            median: quantile(&ratios, 0.5),
            highest: quantile(&ratios, 1.0),
        })
    }

    fn meets(&self, contender: &Contender, target: f64) -> bool {
        self.ratios(contender)
            .is_some_and(|ratios| ratios.median <= target)
    }
}

struct Ratios {
    lowest: f64,
    median: f64,
    highest: f64,
}

impl fmt::Display for Ratios {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.2} ({:.2}–{:.2})",
            self.median, self.lowest, self.highest
        )
    }
}
