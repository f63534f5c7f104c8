//! A report's rows, as JSON or as CSV.

use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use utoipa::ToSchema;

use crate::api::output::Json;
use crate::api::paging::PageMeta;

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Json,
    Csv,
}

pub struct Table {
    pub columns: Vec<&'static str>,
    pub rows: Vec<Vec<Value>>,
}

/// A report is not cut into pages unasked, since a part of it would give wrong sums.
#[derive(Serialize, ToSchema)]
pub struct Rows {
    /// Each has its group's values and its sums.
    #[schema(value_type = Vec<Object>)]
    data: Table,
    meta: PageMeta,
}

impl Table {
    pub fn respond(self, format: Option<Format>, name: &str) -> Response {
        let Some(Format::Csv) = format else {
            let meta = PageMeta::whole(self.rows.len());
            return Json(Rows { data: self, meta }).into_response();
        };
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (
                CONTENT_DISPOSITION,
                &format!("attachment; filename=\"{name}.csv\""),
            ),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-store"),
        ];
        let lines = (self.rows.iter())
            .map(|row| row.iter().map(csv_cell).collect::<Vec<_>>().join(",") + "\r\n");
        (
            headers,
            self.columns.join(",") + "\r\n" + &lines.collect::<String>(),
        )
            .into_response()
    }
}

fn csv_cell(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::String(text) => text,
        // Never with an exponent.
        Value::Number(number) if number.is_f64() => {
            return number.as_f64().unwrap_or_default().to_string();
        }
        other => return other.to_string(),
    };
    // A spreadsheet would run what starts with one of these, also after a `;`, at which some split.
    let defused = |part: &str| match part
        .trim_start_matches([' ', '"'])
        .starts_with(['=', '+', '-', '@', '\t', '\r'])
    {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    let text = text.split(';').map(defused).collect::<Vec<_>>().join(";");
    match text.contains([',', ';', '"', '\t', '\r', '\n']) {
        true => format!("\"{}\"", text.replace('"', "\"\"")),
        false => text,
    }
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        struct Row<'a>(&'a [&'static str], &'a [Value]);

        impl Serialize for Row<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_map(self.0.iter().zip(self.1))
            }
        }
        serializer.collect_seq(self.rows.iter().map(|cells| Row(&self.columns, cells)))
    }
}
