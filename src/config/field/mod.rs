//! Walks the parsed file. A reader that meets something wrong reports it with its path and gives
//! `None`, so that one pass finds every error.

mod report;
mod section;

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

pub use report::Report;
pub use section::Section;

use super::yaml::Node;
use super::{env, source};
use crate::secret::shown;
use crate::types::Money;

pub struct Context<'a> {
    /// What relative paths start from.
    folder: &'a Path,
    report: RefCell<Report>,
}

impl<'a> Context<'a> {
    pub fn new(folder: &'a Path) -> Self {
        let report = RefCell::default();
        Self { folder, report }
    }

    pub fn root(&'a self, node: &'a Node) -> Field<'a> {
        Field {
            context: self,
            node,
            path: String::new(),
            entry: None,
        }
    }

    pub fn into_report(self) -> Report {
        self.report.into_inner()
    }
}

#[derive(Clone)]
pub struct Field<'a> {
    context: &'a Context<'a>,
    node: &'a Node,
    path: String,
    /// The name of the list entry that this is in.
    entry: Option<Rc<str>>,
}

impl<'a> Field<'a> {
    pub fn error(&self, message: impl Display) {
        let line = self.locate(message);
        self.context.report.borrow_mut().error(line);
    }

    pub fn warn(&self, message: impl Display) {
        let line = self.locate(message);
        self.context.report.borrow_mut().warn(line);
    }

    /// Reports the error, if it is one.
    pub fn check<T>(&self, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|error| self.error(error)).ok()
    }

    pub fn is_blank(&self) -> bool {
        matches!(self.node, Node::Null)
    }

    pub fn is_empty(&self) -> bool {
        match self.node {
            Node::List(items) => items.is_empty(),
            Node::Map(entries) => entries.is_empty(),
            _ => false,
        }
    }

    /// The value with its variables replaced, trimmed, and not empty.
    pub fn text(&self) -> Option<String> {
        let text = self.check(self.expand()?)?;
        let filled = Some(text).filter(|text| !text.is_empty());
        self.check(filled.ok_or("is empty; give it a value, or remove it"))
    }

    /// For the few fields where a blank or an unset variable is no error.
    pub fn lenient_text(&self) -> Result<Option<String>, env::Error> {
        if self.is_blank() {
            return Ok(None);
        }
        let text = self.expand().transpose()?;
        Ok(text.filter(|text| !text.is_empty()))
    }

    pub fn parse<T: FromStr<Err: Display>>(&self) -> Option<T> {
        self.check(self.text()?.parse())
    }

    pub fn flag(&self) -> Option<bool> {
        self.check(match self.text()?.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err("must be true or false"),
        })
    }

    pub fn number(&self, range: RangeInclusive<usize>) -> Option<usize> {
        let number = self.text()?.replace('_', "").parse().ok();
        let (least, most) = (range.start(), range.end());
        let advice = format!("must be a whole number from {least} to {most}");
        self.check(number.filter(|n| range.contains(n)).ok_or(advice))
    }

    pub fn fraction(&self) -> Option<f32> {
        let fraction = (self.text()?.parse().ok()).filter(|it| (0.0..=1.0).contains(it));
        self.check(fraction.ok_or("must be a number from 0 to 1"))
    }

    pub fn dollars(&self) -> Option<Money> {
        let dollars = self.text()?.replace('_', "").parse().unwrap_or(f64::NAN);
        self.check(Money::try_from(dollars))
    }

    /// Fractions are allowed.
    pub fn seconds(&self, least: f64) -> Option<Duration> {
        const MOST: f64 = 1_000_000.0;
        let seconds = (self.text()?.parse().ok()).filter(|s| (least..=MOST).contains(s));
        let advice = format!("must be a number of seconds from {least} to {MOST}");
        self.check(seconds.map(Duration::from_secs_f64).ok_or(advice))
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.seconds(0.001)
    }

    /// The content of the file that this names.
    pub fn file(&self) -> Option<Vec<u8>> {
        let name = self.text()?;
        if name.contains('\n') || name.starts_with("-----") {
            self.error("must be the path of a file, not its content");
            return None;
        }
        let path = self.context.folder.join(name);
        self.check(source::read(&path).map_err(|e| format!("can't read {}: {e}", path.display())))
    }

    /// A single value counts as a list of one.
    pub fn items(&self) -> Vec<Self> {
        match self.node {
            Node::List(items) => (items.iter().enumerate())
                .map(|(index, item)| self.child(item, format!("{}[{index}]", self.path)))
                .collect(),
            Node::Scalar(_) => vec![self.clone()],
            Node::Null => {
                self.error("is blank; list something, write [] for nothing, or remove the line");
                Vec::new()
            }
            Node::Map(_) => {
                self.error("must be a list; start each entry with `- `");
                Vec::new()
            }
        }
    }

    pub fn list<T: FromStr<Err: Display>>(&self) -> Vec<T> {
        self.items().iter().filter_map(Self::parse).collect()
    }

    /// Reads a mapping, and then reports the fields that `read` did not ask for.
    pub fn section<T>(&self, read: impl FnOnce(&Section<'a>) -> T) -> T {
        let section = Section::of(self.clone());
        let value = read(&section);
        section.report_unknown();
        value
    }

    /// As [`Self::section`], for a list's entry: its errors carry its `name`.
    pub fn entry<T>(&self, read: impl FnOnce(&Section<'a>) -> T) -> T {
        let entry = Section::name_in(self.node).map(|name| shown(name).into());
        Self {
            entry,
            ..self.clone()
        }
        .section(read)
    }

    fn expand(&self) -> Option<Result<String, env::Error>> {
        let text = self.check(match self.node {
            Node::Scalar(text) => Ok(text),
            Node::Null => Err("is blank; give it a value, or remove the line"),
            _ => Err("must be a single value"),
        })?;
        let expanded = env::expand(text.trim(), |name| std::env::var(name).ok());
        Some(expanded.map(|text| text.trim().to_owned()))
    }

    fn child(&self, node: &'a Node, path: String) -> Self {
        Self {
            context: self.context,
            node,
            path,
            entry: self.entry.clone(),
        }
    }

    fn locate(&self, message: impl Display) -> String {
        match (self.path.as_str(), &self.entry) {
            ("", _) => format!("the file {message}"),
            (path, None) => format!("{path}: {message}"),
            (path, Some(name)) => format!("{path} ({name}): {message}"),
        }
    }
}
