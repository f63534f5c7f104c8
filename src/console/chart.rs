//! A chart over time, as SVG that needs no script. Widths are percentages, so its text never
//! shrinks.

use askama::Template;
use askama::filters::HtmlSafe;

use super::format::{Count, Dollars, Milliseconds};

const TOP: f64 = 30.0;
const BOTTOM: f64 = 158.0;

#[derive(Clone, Copy)]
pub enum ChartUnit {
    Dollars,
    Count,
    Milliseconds,
}

/// The values for one hour or one day.
pub struct ChartPoint {
    /// The short label on the x axis.
    pub tick: String,
    /// The longer label in the tooltip.
    pub name: String,
    /// One value for each series, the largest last. `None` where there is nothing to measure.
    pub values: Vec<Option<f64>>,
}

#[derive(Template)]
#[template(path = "chart.html")]
pub struct Chart {
    title: &'static str,
    /// The CSS class that sets the colour.
    tone: &'static str,
    /// One series is drawn as bars, and several as lines.
    series: &'static [&'static str],
    /// Replaces the chart if every value is zero or missing.
    empty_text: Option<&'static str>,
    /// The y position and label of each line.
    grid_lines: Vec<(f64, String)>,
    columns: Vec<ChartColumn>,
    /// A column's width, as a percentage of the chart's.
    width: f64,
}

struct ChartColumn {
    left: f64,
    /// For each series, the y position of its mark in this column and in the previous one.
    marks: Vec<(Option<f64>, Option<f64>)>,
    tick: Option<String>,
    tooltip: String,
}

impl ChartUnit {
    fn format(self, value: f64) -> String {
        match self {
            Self::Dollars => Dollars(value).to_string(),
            Self::Count => Count(value as u64).to_string(),
            Self::Milliseconds => Milliseconds(value).to_string(),
        }
    }

    fn format_for_axis(self, value: f64) -> String {
        match self {
            Self::Dollars if value.fract() == 0.0 => {
                format!("${}", Count(value as u64).abbreviated())
            }
            Self::Count => Count(value as u64).abbreviated(),
            _ => self.format(value),
        }
    }
}

impl HtmlSafe for Chart {}

impl Chart {
    pub fn new(
        title: &'static str,
        unit: ChartUnit,
        series: &'static [&'static str],
        points: &[ChartPoint],
        empty_text: &'static str,
    ) -> Self {
        let values = || points.iter().flat_map(|it| &it.values).flatten();
        let max = values().fold(0.0, |max, value| value.max(max));
        let min_step = if matches!(unit, ChartUnit::Dollars) {
            1e-9
        } else {
            1.0
        };
        let step = round_step((max / 4.0).max(min_step));
        let steps = (max / step).ceil().max(1.0);
        let height = |value: f64| (BOTTOM - value / (steps * step) * (BOTTOM - TOP)).round();
        let width = 100.0 / points.len() as f64;
        let ticks_apart = points.len().div_ceil(4);
        let column = |(index, point): (usize, &ChartPoint)| {
            let mark = |point: &ChartPoint, series: usize| point.values[series].map(height);
            let previous = index.checked_sub(1).map(|index| &points[index]);
            let labelled_values = (point.values.iter().zip(series))
                .filter_map(|(value, name)| Some(format!("{} {name}", unit.format((*value)?))));
            let labelled_values = Vec::from_iter(labelled_values).join(", ");
            ChartColumn {
                left: index as f64 * width,
                marks: (0..series.len())
                    .map(|n| (mark(point, n), previous.and_then(|it| mark(it, n))))
                    .collect(),
                tick: (index % ticks_apart == (ticks_apart - 1) / 2).then(|| point.tick.clone()),
                tooltip: format!(
                    "{}: {}",
                    point.name,
                    if labelled_values.is_empty() {
                        "no requests"
                    } else {
                        &labelled_values
                    }
                ),
            }
        };
        let grid_line = |n: u32| {
            (
                height(f64::from(n) * step),
                unit.format_for_axis(f64::from(n) * step),
            )
        };
        Self {
            title,
            tone: "plain",
            series,
            empty_text: (max == 0.0).then_some(empty_text),
            grid_lines: (0..=steps as u32).map(grid_line).collect(),
            columns: points.iter().enumerate().map(column).collect(),
            width,
        }
    }

    pub fn with_error_tone(self) -> Self {
        Self {
            tone: "bad",
            ..self
        }
    }

    /// The x position that lies `fraction` of the way through a column.
    fn x_position(&self, column: &ChartColumn, fraction: f64) -> String {
        format!("{:.2}%", column.left + self.width * fraction)
    }
}

/// Rounds up to 1, 2 or 5 times a power of ten.
fn round_step(min: f64) -> f64 {
    let power = 10_f64.powf(min.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|digit| digit * power);
    steps
        .into_iter()
        .find(|step| *step >= min)
        .unwrap_or(10.0 * power)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_axis_has_round_labels_and_reaches_the_largest_value() {
        let labels = |unit, value| {
            let point = ChartPoint {
                tick: String::new(),
                name: String::new(),
                values: vec![Some(value)],
            };
            let chart = Chart::new("", unit, &["spent"], &[point], "");
            assert!(chart.columns[0].marks[0].0 >= Some(TOP));
            Vec::from_iter(chart.grid_lines.into_iter().map(|(_, label)| label)).join(" ")
        };
        assert_eq!(labels(ChartUnit::Count, 1.0), "0 1");
        assert_eq!(labels(ChartUnit::Count, 41_000.0), "0 20K 40K 60K");
        assert_eq!(
            labels(ChartUnit::Dollars, 0.0013),
            "$0 $0.0005 $0.001 $0.0015"
        );
        assert_eq!(
            labels(ChartUnit::Milliseconds, 1700.0),
            "0 ms 500 ms 1 s 1.5 s 2 s"
        );
    }
}
