//! A coding agent's request, late in its task: instructions, tools, and many turns of source code.
//!
//! What it costs to scan JSON depends on how dense and how predictable its escapes are. So the
//! text is lines of real-looking code in a shuffled order, which is the same in every run.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::exchange::MODEL;

const PROSE: &[&str] = &[
    "You are a coding agent, working in the user's repository through the tools below. ",
    "Read a file before you edit it, and keep to the conventions that you find there. ",
    "Prefer the smallest change that solves the problem — don't refactor in passing.\n",
    "When a command fails, quote its output rather than saying \"it didn't work\". ",
    "Run `cargo test` after each change, and say which tests you ran.\n\n",
    "Paths are relative to the workspace root, and use `/` on every platform. ",
    "If a request is ambiguous, ask one short question before you begin.\n",
    "The parser drops the last field when a line has no trailing newline. ",
];

const CODE: &[&str] = &[
    "use std::collections::{BTreeMap, HashSet};\n",
    "/// Splits a line into fields, honouring quotes and escapes.\n",
    "#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]\n",
    "#[serde(rename_all = \"snake_case\", tag = \"kind\")]\n",
    "pub fn parse_record(line: &str, options: &Options) -> Result<Record, Error> {\n",
    "    let mut fields = Vec::with_capacity(options.columns.len());\n",
    "    for (index, raw) in line.split(options.separator).enumerate() {\n",
    "        let value = raw.trim_matches('\"').replace(\"\\\\n\", \"\\n\");\n",
    "        if value.is_empty() && !options.allow_blank {\n",
    "            return Err(Error::Blank { column: index + 1 });\n",
    "        tracing::debug!(index, \"read field {value:?}\");\n",
    "            \"true\" | \"yes\" => Value::Bool(true),\n",
    "    // Spreadsheets in some locales write “1,5” for 1.5 → normalise first.\n",
    "    assert_eq!(parse(\"name;città;東京\")?.len(), 3);\n",
    "    let file = File::open(&path).context(\"could not open the input\")?;\n",
    "    let total = rows.iter().map(|row| row.amount).sum::<i64>();\n",
    "            .filter(|entry| entry.modified > cutoff)\n",
    "            .collect::<Result<Vec<_>, _>>()?;\n",
    "        self.position += consumed;\n",
    "impl<R: BufRead> Iterator for Reader<R> {\n",
    "\tgo build -o bin/importer ./cmd/importer\n",
    "    Ok(Record { fields })\n",
    "        }\n",
    "    }\n",
    "}\n\n",
    "\n",
];

const TOOLS: &[&str] = &[
    "read_file",
    "write_file",
    "edit_file",
    "list_files",
    "search",
    "run_command",
    "fetch_page",
    "update_plan",
];

/// A request of `size` bytes, or up to one turn more.
pub fn build(size: usize) -> String {
    let mut generator = Generator(Xoshiro256PlusPlus::seed_from_u64(1));
    let tools: Vec<Value> = TOOLS.iter().map(|name| generator.tool(name)).collect();
    let mut messages = vec![
        json!({"role": "system", "content": generator.text(PROSE, 160)}),
        json!({"role": "user", "content": generator.text(PROSE, 4)}),
    ];
    let mut length = json!([tools, messages]).to_string().len();
    while length < size {
        let turn = generator.turn(messages.len() / 2);
        length += json!(turn).to_string().len();
        messages.extend(turn);
    }
    json!({"messages": messages, "model": MODEL, "tool_choice": "auto", "tools": tools}).to_string()
}

struct Generator(Xoshiro256PlusPlus);

impl Generator {
    fn text(&mut self, pieces: &[&str], count: usize) -> String {
        (0..count)
            .map(|_| pieces[self.0.random_range(0..pieces.len())])
            .collect()
    }

    fn tool(&mut self, name: &str) -> Value {
        json!({"type": "function", "function": {
            "name": name,
            "description": self.text(PROSE, 6),
            "parameters": {
                "type": "object",
                "properties": {
                    "path": {"type": "string", "description": self.text(PROSE, 1)},
                    "text": {"type": "string", "description": self.text(PROSE, 2)},
                    "lines": {"type": "array", "items": {"type": "integer", "minimum": 1}},
                    "mode": {"type": "string", "enum": ["exact", "fuzzy", "regex"]},
                },
                "required": ["path"],
                "additionalProperties": false,
            },
        }})
    }

    /// A tool call and its result. An edit's arguments are JSON within JSON, and so are escaped
    /// twice.
    fn turn(&mut self, number: usize) -> [Value; 2] {
        let id = format!("call_{number:024}");
        let path = format!("src/import/stage_{number}.rs");
        let lines = self.0.random_range(10..120);
        let code = self.text(CODE, lines);
        let (name, arguments, result) = if number.is_multiple_of(4) {
            let result = format!("Edited {path} ✓");
            ("edit_file", json!({"path": path, "text": code}), result)
        } else {
            ("read_file", json!({"path": path}), code)
        };
        let function = json!({"name": name, "arguments": arguments.to_string()});
        let call = json!({"id": id, "type": "function", "function": function});
        [
            json!({"role": "assistant", "content": self.text(PROSE, 2), "tool_calls": [call]}),
            json!({"role": "tool", "tool_call_id": id, "content": result}),
        ]
    }
}
