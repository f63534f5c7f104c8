//! `llm-gateway explain`

use std::net::IpAddr;

use anyhow::Context;
use clap::Args;
use serde_json::{Value, json};

use super::{ConfigArgument, block_on, note, onlooker, print, table};
use crate::config::ConfigSource;
use crate::pipeline::explain::{Candidate, ExplainRequest, Explanation, RefusingList, explain};
use crate::types::{ApiKind, Operation};

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    config: ConfigArgument,
    /// The key's name or id, from the config or the store
    #[arg(long, value_name = "NAME")]
    key: String,
    /// The model that the request names. Without one, it is routed
    #[arg(long)]
    model: Option<String>,
    /// The user's message
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        allow_hyphen_values = true
    )]
    prompt: String,
    /// An endpoint's name or a path
    #[arg(long, default_value = "chat", value_parser = |text: &str| Operation::from_name(Some(text)))]
    endpoint: &'static Operation,
    /// The client's address [default: one from which the key may be used]
    #[arg(long)]
    ip: Option<IpAddr>,
    /// Print what the admin API would answer
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub fn execute(self) -> anyhow::Result<()> {
        let config = ConfigSource::new(self.config.path(), None).load()?.config;
        let explanation = block_on(async {
            let (gateway, readiness) = onlooker(config).await?;
            if let Err(why) = readiness {
                note(format_args!(
                    "warning: the routes' examples are not embedded: {why}"
                ));
            }
            // The name is not quoted, since people put the secret there.
            let key = gateway.snapshot().keys().by_name_or_id(&self.key, |_| true);
            let question = ExplainRequest {
                key: key
                    .context("no key has that name or id; give its name, and not its secret")?,
                operation: self.endpoint,
                body: self.body().to_string().into(),
                address: self.ip,
            };
            Ok(explain(gateway, question).await)
        })?;
        match self.json {
            true => print(serde_json::to_string_pretty(&explanation)?),
            false => print(table::plain(rows(&explanation))),
        }
    }

    fn body(&self) -> Value {
        let mut body = match self.endpoint.kind {
            ApiKind::Chat | ApiKind::Messages => {
                json!({"messages": [{"role": "user", "content": self.prompt}]})
            }
            ApiKind::Completions | ApiKind::Images => json!({"prompt": self.prompt}),
            _ => json!({"input": self.prompt}),
        };
        if let Some(model) = &self.model {
            body["model"] = json!(model);
        }
        body
    }
}

fn rows(it: &Explanation) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    let mut add = |label: &str, text: Option<String>| {
        rows.extend(text.map(|text| vec![label.to_owned(), text]))
    };
    let outcome = match it.allowed {
        true => "allowed".to_owned(),
        false => format!("refused with {} {}", it.status, it.code.unwrap_or_default()),
    };
    add("Outcome", Some(outcome));
    add("Message", it.message.clone());
    let route = it.route.as_ref().zip(it.method);
    add(
        "Route",
        route.map(|(route, method)| format!("{route} ({})", method.name())),
    );
    add(
        "Cascade",
        Some(it.cascade.join(", ")).filter(|it| !it.is_empty()),
    );
    add("Model", it.model.clone());
    add(
        "Admitted by",
        it.admitted_by
            .as_ref()
            .map(|it| format!("allowed_models: {it}")),
    );
    add("Refused by", it.refused_by.as_ref().map(list));
    for (number, candidate) in (1..).zip(&it.targets) {
        add(&format!("Target {number}"), Some(target(candidate)));
    }
    for candidate in &it.skipped {
        add("Skipped", Some(target(candidate)));
    }
    for limit in &it.limits {
        let verdict = if limit.fits { "" } else { ", too little" };
        add(
            "Limit",
            Some(format!(
                "{}: {} left{verdict}",
                limit.description, limit.remaining
            )),
        );
    }
    add(
        "Output cap",
        it.lowered_max_tokens
            .map(|cap| format!("lowered to {cap} tokens")),
    );
    add(
        "Worst case",
        it.worst_case_usd.map(|cost| format!("${cost}")),
    );
    rows
}

fn target(it: &Candidate) -> String {
    let remarks = [
        it.endpoint.as_ref().map(|name| format!(" at {name}")),
        it.paused_until
            .as_ref()
            .map(|_| ", which is failing".to_owned()),
        it.code.map(|code| format!(": {code}")),
        it.refused_by.as_ref().map(|by| format!(" ({})", list(by))),
    ];
    let remarks: String = remarks.into_iter().flatten().collect();
    format!("{}/{}{remarks}", it.provider, it.model)
}

fn list(it: &RefusingList) -> String {
    format!("{}: [{}]", it.list, it.patterns.join(", "))
}
