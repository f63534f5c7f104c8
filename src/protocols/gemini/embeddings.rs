//! OpenAI's embeddings, from Gemini or Vertex.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::read_response::read_usage;
use crate::json::{Json, Member, Text, Value, object};
use crate::protocols::neutral::{DecodeError, Hints, cannot_carry};
use crate::protocols::{TranslationTarget, Usage};
use crate::types::ApiError;

/// What is needed to write the answer.
#[derive(Clone)]
pub struct Embedding {
    count: usize,
    is_base64: bool,
    /// For an answer that has no count.
    likely_tokens: u64,
}

/// Gives the method to call too.
pub fn write_request(
    fields: &[(String, Value<'_>)],
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<(&'static str, Embedding, Vec<String>), ApiError> {
    let (mut inputs, mut dimensions, mut is_base64, hints) =
        (Vec::new(), None, false, Hints::default());
    for &(ref name, value) in fields {
        match (name.as_str(), &*Some(value).text().plain()) {
            ("model", _) | ("encoding_format", "float") => {}
            ("input", _) => {
                inputs = if value.is_array() {
                    value.elements()
                } else {
                    vec![value]
                }
            }
            ("dimensions", _) => dimensions = Some(value),
            ("encoding_format", "base64") => is_base64 = true,
            ("encoding_format", _) => {
                return Err(ApiError::invalid_field(
                    "encoding_format",
                    "must be float or base64",
                ));
            }
            (other, _) => hints.drop_field(other),
        }
    }
    let texts: Option<Vec<_>> = inputs.into_iter().map(Value::as_text).collect();
    let texts = texts.ok_or_else(|| cannot_carry("input", "tokens in place of text"))?;
    let content =
        |text: &Text<'_>| object! {"parts": vec![object! {"text": text.clone().into_owned()}]};
    // On Vertex, the newer models take one text a request.
    let takes_one =
        to.model.starts_with("gemini-") && !to.model.starts_with("gemini-embedding-001");
    let (method, body) = match (to.is_vertex, takes_one, &texts[..]) {
        (.., []) => return Err(ApiError::invalid_field("input", "must have some text")),
        (false, ..) => {
            let request = |text| object! {"model": format!("models/{}", to.model), "content": content(text), "outputDimensionality": dimensions};
            (
                "batchEmbedContents",
                object! {"requests": Json::from_iter(texts.iter().map(request))},
            )
        }
        (true, false, _) => {
            let instances = Json::from_iter(texts.iter().map(|text| object! {"content": text}));
            (
                "predict",
                object! {"instances": instances, "parameters": object! {"outputDimensionality": dimensions}.unless_empty()},
            )
        }
        (true, true, [text]) => {
            let config = object! {"outputDimensionality": dimensions}.unless_empty();
            (
                "embedContent",
                object! {"content": content(text), "embedContentConfig": config},
            )
        }
        (true, true, _) => return Err(cannot_carry("input", "several texts")),
    };
    body.write(out);
    let embedding = Embedding {
        count: texts.len(),
        is_base64,
        likely_tokens: Usage::estimate_tokens(texts.iter().map(|it| it.as_escaped().len()).sum()),
    };
    Ok((method, embedding, hints.into_dropped()))
}

impl Embedding {
    /// With the usage, if the provider has reported it.
    pub fn write_answer(
        &self,
        answer: Value<'_>,
        model: &str,
    ) -> Result<(String, Option<Usage>), DecodeError> {
        let [batch, predictions, one, usage] =
            answer.pick(["embeddings", "predictions", "embedding", "usageMetadata"]);
        let predicted = predictions
            .items()
            .into_iter()
            .filter_map(|it| it.get("embeddings"));
        let embeddings: Vec<_> = batch
            .items()
            .into_iter()
            .chain(predicted)
            .chain(one)
            .collect();
        let counts = embeddings
            .iter()
            .map(|it| it.get("statistics").member("token_count").count());
        let counted = counts.sum::<Option<u64>>().map(|input| Usage {
            input,
            ..Usage::default()
        });
        let usage = read_usage(usage).or(counted);
        let entry = |(index, it): (usize, &Value<'_>)| {
            Some(
                object! {"object": "embedding", "index": index, "embedding": self.vector(it.get("values")?)?},
            )
        };
        let data: Option<Json> = embeddings.iter().enumerate().map(entry).collect();
        let data = data
            .filter(|_| embeddings.len() == self.count)
            .ok_or(DecodeError::NOT_AN_ANSWER)?;
        let tokens = usage.map_or(self.likely_tokens, |usage| usage.input);
        let counts = object! {"prompt_tokens": tokens, "total_tokens": tokens};
        Ok((
            object! {"object": "list", "data": data, "model": model, "usage": counts}.render(),
            usage,
        ))
    }

    fn vector(&self, values: Value<'_>) -> Option<Json<'static>> {
        let numbers: Vec<f32> = serde_json::from_str(values.as_json()).ok()?;
        Some(match self.is_base64 {
            true => STANDARD
                .encode(Vec::from_iter(
                    numbers.iter().flat_map(|it| it.to_le_bytes()),
                ))
                .into(),
            false => Json::Raw(values.as_json().to_owned().into()),
        })
    }
}
