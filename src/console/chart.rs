//! A chart over time, as SVG that needs no script. Widths are percentages, so its text never shrinks.

use askama::Template;
use askama::filters::HtmlSafe;

use super::figures::{Count, Dollars, Milliseconds};

const TOP: f64 = 30.0;
const BOTTOM: f64 = 158.0;

#[derive(Clone, Copy)]
pub enum Unit {
    Dollars,
    Count,
    Milliseconds,
}

/// An hour or a day.
pub struct Point {
    /// On the axis.
    pub tick: String,
    pub name: String,
    /// One for each series, the largest last. `None` where there is nothing to measure.
    pub values: Vec<Option<f64>>,
}

#[derive(Template)]
#[template(path = "chart.html")]
pub struct Chart {
    title: &'static str,
    tone: &'static str,
    /// With one it has bars, and with more lines.
    series: &'static [&'static str],
    /// Shown in its place if every value is nothing.
    instead: Option<&'static str>,
    /// The heights and labels of the grid's lines.
    levels: Vec<(f64, String)>,
    columns: Vec<Column>,
    /// Of a column.
    width: f64,
}

struct Column {
    left: f64,
    /// The height of each series' mark, and of the one before it.
    marks: Vec<(Option<f64>, Option<f64>)>,
    tick: Option<String>,
    reading: String,
}

impl Unit {
    fn show(self, value: f64) -> String {
        match self {
            Self::Dollars => Dollars(value).to_string(),
            Self::Count => Count(value as u64).to_string(),
            Self::Milliseconds => Milliseconds(value).to_string(),
        }
    }

    fn on_the_axis(self, value: f64) -> String {
        match self {
            Self::Dollars if value.fract() == 0.0 => format!("${}", Count(value as u64).roughly()),
            Self::Count => Count(value as u64).roughly(),
            _ => self.show(value),
        }
    }
}

impl HtmlSafe for Chart {}

impl Chart {
    pub fn new(
        title: &'static str,
        unit: Unit,
        series: &'static [&'static str],
        points: &[Point],
        if_empty: &'static str,
    ) -> Self {
        let values = || points.iter().flat_map(|it| &it.values).flatten();
        let most = values().fold(0.0, |most, value| value.max(most));
        let least_step = if matches!(unit, Unit::Dollars) {
            1e-9
        } else {
            1.0
        };
        let step = round_step((most / 4.0).max(least_step));
        let steps = (most / step).ceil().max(1.0);
        let height = |value: f64| (BOTTOM - value / (steps * step) * (BOTTOM - TOP)).round();
        let width = 100.0 / points.len() as f64;
        let ticks_apart = points.len().div_ceil(4);
        let column = |(index, point): (usize, &Point)| {
            let mark = |point: &Point, series: usize| point.values[series].map(height);
            let before = index.checked_sub(1).map(|index| &points[index]);
            let readings = (point.values.iter().zip(series))
                .filter_map(|(value, name)| Some(format!("{} {name}", unit.show((*value)?))));
            let readings = Vec::from_iter(readings).join(", ");
            Column {
                left: index as f64 * width,
                marks: (0..series.len())
                    .map(|n| (mark(point, n), before.and_then(|it| mark(it, n))))
                    .collect(),
                tick: (index % ticks_apart == (ticks_apart - 1) / 2).then(|| point.tick.clone()),
                reading: format!(
                    "{}: {}",
                    point.name,
                    if readings.is_empty() {
                        "no requests"
                    } else {
                        &readings
                    }
                ),
            }
        };
        let level = |n: u32| {
            (
                height(f64::from(n) * step),
                unit.on_the_axis(f64::from(n) * step),
            )
        };
        Self {
            title,
            tone: "plain",
            series,
            instead: (most == 0.0).then_some(if_empty),
            levels: (0..=steps as u32).map(level).collect(),
            columns: points.iter().enumerate().map(column).collect(),
            width,
        }
    }

    pub fn of_trouble(self) -> Self {
        Self {
            tone: "bad",
            ..self
        }
    }

    /// A place across the chart, some `part` of the way through a column.
    fn across(&self, column: &Column, part: f64) -> String {
        format!("{:.2}%", column.left + self.width * part)
    }
}

/// The next of 1, 2, 5, 10, 20 and so on.
fn round_step(least: f64) -> f64 {
    let power = 10_f64.powf(least.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|digit| digit * power);
    steps
        .into_iter()
        .find(|step| *step >= least)
        .unwrap_or(10.0 * power)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_axis_has_round_labels_and_reaches_the_largest_value() {
        let labels = |unit, value| {
            let point = Point {
                tick: String::new(),
                name: String::new(),
                values: vec![Some(value)],
            };
            let chart = Chart::new("", unit, &["spent"], &[point], "");
            assert!(chart.columns[0].marks[0].0 >= Some(TOP));
            Vec::from_iter(chart.levels.into_iter().map(|(_, label)| label)).join(" ")
        };
        assert_eq!(labels(Unit::Count, 1.0), "0 1");
        assert_eq!(labels(Unit::Count, 41_000.0), "0 20K 40K 60K");
        assert_eq!(labels(Unit::Dollars, 0.0013), "$0 $0.0005 $0.001 $0.0015");
        assert_eq!(
            labels(Unit::Milliseconds, 1700.0),
            "0 ms 500 ms 1 s 1.5 s 2 s"
        );
    }
}
