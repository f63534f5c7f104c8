//! Reads labelled prompts from JSON Lines or CSV.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::Value;

use crate::config;
use crate::routing::{Route, fold_case};
use crate::types::decode_text;

const MAX_REPORTED_LINES: usize = 20;

pub struct LabelledPrompt {
    pub text: String,
    pub route: usize,
}

/// A line number, with the line's text and route label, or its error.
type ParsedLine = (usize, Result<(String, String), String>);

/// Any bad line fails the whole file, since an accuracy over the remaining lines would mislead.
pub fn read(path: &Path, routes: &[Route]) -> anyhow::Result<Vec<LabelledPrompt>> {
    let name = path.display();
    let bytes = config::read_file(path).with_context(|| format!("can't read {name}"))?;
    let text = decode_text(&bytes).map_err(|problem| anyhow!("{name} {problem}"))?;
    // Normalizes line endings, so that line numbers are right for each kind.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_json = text.trim_start().starts_with(['{', '['])
        || path
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("jsonl"));
    let lines = if is_json {
        parse_json_lines(&text)
    } else {
        parse_csv(&text)
    };
    let (mut prompts, mut problems) = (Vec::new(), Vec::new());
    for (number, line) in lines {
        match line.and_then(|(text, label)| resolve_label(text, &label, routes)) {
            Ok(prompt) => prompts.push(prompt),
            Err(problem) => problems.push(format!("\n  - line {number}: {problem}")),
        }
    }
    if problems.len() > MAX_REPORTED_LINES {
        let more = problems.split_off(MAX_REPORTED_LINES).len();
        problems.push(format!("\n  and {more} more"));
    }
    if !problems.is_empty() {
        bail!("{name} has bad lines:{}", problems.concat());
    }
    ensure!(
        !prompts.is_empty(),
        "{name} has no prompts; each needs a `text` and a `route`"
    );
    Ok(prompts)
}

fn resolve_label(text: String, label: &str, routes: &[Route]) -> Result<LabelledPrompt, String> {
    let has_label = |route: &Route| fold_case(&route.name) == fold_case(label.trim());
    let route = routes.iter().position(has_label);
    let label: String = label.escape_debug().take(64).collect();
    match route {
        _ if text.trim().is_empty() => Err("its `text` is empty".into()),
        Some(route) => Ok(LabelledPrompt { text, route }),
        None => Err(config::no_such_route(&label, routes)),
    }
}

fn parse_json_lines(text: &str) -> Vec<ParsedLine> {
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
        .filter(|(_, line)| !line.trim().is_empty());
    lines.map(|(number, line)| (number, read(line))).collect()
}

/// The first row names the columns. The delimiter is a comma, a semicolon or a tab, as spreadsheets
/// write all three.
fn parse_csv(text: &str) -> Vec<ParsedLine> {
    let Some(first) = text.lines().position(|line| !line.trim().is_empty()) else {
        return Vec::new();
    };
    let rows_with_delimiter = |delimiter| {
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
                .position(|cell| cell.trim().eq_ignore_ascii_case(name))
        };
        let columns = [column("text")?, column("route")?];
        Some((delimiter, columns, heading.len(), rows))
    };
    let Some((delimiter, [text_column, route_column], width, rows)) =
        b",;\t".iter().copied().find_map(rows_with_delimiter)
    else {
        return vec![(
            first + 1,
            Err("must name the columns `text` and `route`".into()),
        )];
    };
    if let Some(number) = find_unclosed_quote(text, delimiter.into()) {
        let problem = "has a quote that is not closed; inside quotes, write a quote as \"\"";
        return vec![(number, Err(problem.into()))];
    }
    let line = |row: csv::StringRecord| {
        // The csv crate places a row before any empty lines above it, so those are added.
        let (line, byte) = row.position().map_or((0, 0), |position| {
            (position.line() as usize, position.byte() as usize)
        });
        let number = line
            + text.as_bytes()[byte..]
                .iter()
                .take_while(|b| **b == b'\n')
                .count();
        let has_extra = row.iter().skip(width).any(|cell| !cell.trim().is_empty());
        let cells = row
            .get(text_column)
            .zip(row.get(route_column))
            .filter(|_| !has_extra);
        let problem = || {
            format!(
                "has {} columns instead of {width}; check its quotes",
                row.len()
            )
        };
        (
            number,
            cells
                .map(|(text, route)| (text.into(), route.into()))
                .ok_or_else(problem),
        )
    };
    rows.map(line).collect()
}

/// The line of the first cell that opens a quote and does not close it. The csv crate reports no
/// error for that: it joins the rows that follow into the cell, up to the next quote or the end.
fn find_unclosed_quote(text: &str, delimiter: char) -> Option<usize> {
    let cell_ends = [delimiter, '\n'];
    let mut rest = text;
    loop {
        if let Some(quoted) = rest.strip_prefix('"') {
            // Text after a quote on a later line shows that the quote opens another cell.
            let is_closing = |&end: &usize| {
                let after = quoted[end + 1..].trim_start_matches(' ');
                !quoted[..end].contains('\n') || after.is_empty() || after.starts_with(cell_ends)
            };
            let Some(end) = find_lone_quote(quoted).filter(is_closing) else {
                return Some(1 + text[..text.len() - rest.len()].matches('\n').count());
            };
            rest = &quoted[end + 1..];
        }
        rest = rest.split_once(cell_ends)?.1;
    }
}

/// The position of the first quote that is not escaped by doubling.
fn find_lone_quote(text: &str) -> Option<usize> {
    let mut start = 0;
    loop {
        let position = start + text[start..].find('"')?;
        if !text[position + 1..].starts_with('"') {
            return Some(position);
        }
        start = position + 2;
    }
}
