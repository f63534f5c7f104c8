//! Reads labelled prompts from JSON Lines or CSV.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use crate::config;
use crate::routing::{Route, fold_case};

const MAX_SHOWN: usize = 20;

pub struct Prompt {
    pub text: String,
    pub route: usize,
}

/// A line's number, and its text and route or what is wrong with it.
type Line = (usize, Result<(String, String), String>);

/// Any bad line fails the whole file, since a figure over the rest would mislead.
pub fn read(path: &Path, routes: &[Route]) -> anyhow::Result<Vec<Prompt>> {
    let name = path.display();
    let bytes = config::read_file(path).with_context(|| format!("can't read {name}"))?;
    let text =
        crate::types::decode_text(&bytes).map_err(|flaw| anyhow::anyhow!("{name} {flaw}"))?;
    // So that every kind of line ending counts as one line.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_json = text.trim_start().starts_with(['{', '['])
        || path
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("jsonl"));
    let lines = if is_json {
        json_lines(&text)
    } else {
        csv_lines(&text)
    };
    let (mut prompts, mut flaws) = (Vec::new(), Vec::new());
    for (number, line) in lines {
        match line.and_then(|(text, label)| prompt(text, &label, routes)) {
            Ok(prompt) => prompts.push(prompt),
            Err(flaw) => flaws.push(format!("\n  - line {number}: {flaw}")),
        }
    }
    if flaws.len() > MAX_SHOWN {
        let more = flaws.split_off(MAX_SHOWN).len();
        flaws.push(format!("\n  and {more} more"));
    }
    if !flaws.is_empty() {
        bail!("{name} has bad lines:{}", flaws.concat());
    }
    ensure!(
        !prompts.is_empty(),
        "{name} has no prompts; each needs a `text` and a `route`"
    );
    Ok(prompts)
}

fn prompt(text: String, label: &str, routes: &[Route]) -> Result<Prompt, String> {
    let is_meant = |route: &Route| fold_case(&route.name) == fold_case(label.trim());
    let route = routes.iter().position(is_meant);
    let label: String = label.escape_debug().take(64).collect();
    match route {
        _ if text.trim().is_empty() => Err("its `text` is empty".into()),
        Some(route) => Ok(Prompt { text, route }),
        None => Err(config::no_such_route(&label, routes)),
    }
}

fn json_lines(text: &str) -> Vec<Line> {
    let read = |line: &str| {
        let object = serde_json::from_str(line).ok().filter(Value::is_object);
        let object = object.ok_or("must be one JSON object, with a `text` and a `route`")?;
        let field = |name: &str| match &object[name] {
            Value::String(text) => Ok(text.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err(format!("needs a `{name}`, as a string")),
        };
        Ok((field("text")?, field("route")?))
    };
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, it)| !it.trim().is_empty());
    lines.map(|(number, line)| (number, read(line))).collect()
}

/// The first row names the columns. Spreadsheets also write semicolons and tabs.
fn csv_lines(text: &str) -> Vec<Line> {
    let Some(first) = text.lines().position(|line| !line.trim().is_empty()) else {
        return Vec::new();
    };
    let rows_by = |delimiter| {
        let mut reader = csv::ReaderBuilder::new();
        let reader = reader
            .delimiter(delimiter)
            .flexible(true)
            .has_headers(false);
        let rows = reader.from_reader(text.as_bytes()).into_records().flatten();
        let mut rows = rows.filter(|row| row.iter().any(|cell| !cell.trim().is_empty()));
        let heading = rows.next()?;
        let column = |name: &str| {
            heading
                .iter()
                .position(|it| it.trim().eq_ignore_ascii_case(name))
        };
        Some(([column("text")?, column("route")?], heading.len(), rows))
    };
    let Some(([text_at, route_at], width, rows)) = b",;\t".iter().copied().find_map(rows_by) else {
        return vec![(
            first + 1,
            Err("must name the columns `text` and `route`".into()),
        )];
    };
    let line = |row: csv::StringRecord| {
        // A row's position is before any empty lines above it.
        let (line, byte) = row
            .position()
            .map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        let number = line
            + text.as_bytes()[byte..]
                .iter()
                .take_while(|b| **b == b'\n')
                .count();
        let has_extra = row.iter().skip(width).any(|cell| !cell.trim().is_empty());
        let cells = row
            .get(text_at)
            .zip(row.get(route_at))
            .filter(|_| !has_extra);
        let flaw = || {
            format!(
                "has {} columns, and not {width}; check its quotes",
                row.len()
            )
        };
        (
            number,
            cells
                .map(|(text, route)| (text.into(), route.into()))
                .ok_or_else(flaw),
        )
    };
    rows.map(line).collect()
}
