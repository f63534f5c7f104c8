//! Runs a sentence transformer in ONNX format: tokenizes a text, and mean-pools the tokens' hidden
//! states.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use rten::{ModelOptions, NodeId, RunOptions, ThreadPool, Value};
use tokenizers::{Encoding, Tokenizer, TruncationParams};

use crate::routing::ModelSource;
use crate::routing::index::Vector;

/// The sequence length that all-MiniLM-L6-v2 was published with. Its `tokenizer.json` would pad and
/// truncate to 128.
const MAX_TOKENS: usize = 256;

pub struct OnnxModel {
    graph: rten::Model,
    tokenizer: Tokenizer,
    inputs: Vec<(NodeId, InputSelector)>,
    output: NodeId,
}

/// Picks the part of a tokenized text that one of the graph's inputs takes.
type InputSelector = fn(&Encoding) -> &[u32];

/// A short prompt gains little from more threads, and several prompts can run in parallel.
pub fn single_thread_pool() -> Arc<ThreadPool> {
    ThreadPool::with_num_threads(1).into()
}

impl OnnxModel {
    /// Embeds a test text before returning, so that a damaged model fails here.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let [graph, tokenizer] = ModelSource::FILES.map(|file| folder.join(file));
        let unreadable = |path: &Path| format!("can't load {}", path.display());
        let tokenizer = read_tokenizer(&tokenizer).with_context(|| unreadable(&tokenizer))?;
        let pool = single_thread_pool();
        let loaded =
            pool.run(|| (ModelOptions::with_all_ops().prepack_weights(true)).load_file(&graph));
        let loaded = loaded.with_context(|| unreadable(&graph))?;
        let input = |&id: &NodeId| {
            let input: InputSelector = match loaded.node_info(id).and_then(|node| node.name()) {
                Some("input_ids") => Encoding::get_ids,
                Some("attention_mask") => Encoding::get_attention_mask,
                Some("token_type_ids") => Encoding::get_type_ids,
                _ => bail!(
                    "{} is not a text encoder: it has an unknown input",
                    graph.display()
                ),
            };
            Ok((id, input))
        };
        let model = Self {
            inputs: loaded
                .input_ids()
                .iter()
                .map(input)
                .collect::<Result<_, _>>()?,
            output: *loaded
                .output_ids()
                .first()
                .with_context(|| unreadable(&graph))?,
            graph: loaded,
            tokenizer,
        };
        model
            .embed("hello", &pool)
            .with_context(|| unreadable(&graph))?;
        Ok(model)
    }

    pub fn embed(&self, text: &str, pool: &Arc<ThreadPool>) -> anyhow::Result<Vector> {
        let encoding = self.tokenizer.encode_fast(text, true);
        let encoding = encoding.map_err(|_| anyhow!("the text has no tokens in this model"))?;
        let input = |(id, input): &(NodeId, InputSelector)| {
            let values: Vec<_> = input(&encoding).iter().map(|&n| n as i32).collect();
            anyhow::Ok((*id, Value::from_shape([1, values.len()], values)?.into()))
        };
        let inputs = self.inputs.iter().map(input).collect::<Result<_, _>>()?;
        let options = RunOptions::default().with_thread_pool(Some(pool.clone()));
        let [states] = self.graph.run_n(inputs, [self.output], Some(options))?;
        let ([_, _, width], states) = states.into_shape_vec::<f32, 3>()?;
        // After normalization the sum equals the mean, so the division is skipped.
        let mut sum = vec![0.0; width];
        for state in states.chunks(width.max(1)) {
            sum.iter_mut().zip(state).for_each(|(sum, x)| *sum += x);
        }
        Vector::normalize(&sum).context("the model returned an unusable vector")
    }
}

fn read_tokenizer(path: &Path) -> anyhow::Result<Tokenizer> {
    let truncation = TruncationParams {
        max_length: MAX_TOKENS,
        ..TruncationParams::default()
    };
    let mut tokenizer = Tokenizer::from_file(path).map_err(anyhow::Error::from_boxed)?;
    let unpadded = tokenizer.with_padding(None);
    (unpadded.with_truncation(Some(truncation))).map_err(anyhow::Error::from_boxed)?;
    Ok(tokenizer)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Comparison;
    use crate::routing::index::ExampleIndex;

    #[test]
    #[ignore = "downloads the model, and reads routing-data under LLM_GATEWAY_SHARED"]
    fn the_vectors_match_those_of_onnx_runtime() {
        let shared = std::env::var("LLM_GATEWAY_SHARED").unwrap_or("../shared".into());
        let model = crate::routing::builtin::hub::load(ModelSource::DEFAULT_ID).unwrap();
        let references = std::fs::read_to_string(shared + "/routing-data/vectors.jsonl").unwrap();
        assert!(references.lines().count() > 0);
        for line in references.lines() {
            let reference: serde_json::Value = serde_json::from_str(line).unwrap();
            let text = reference["text"].as_str().unwrap();
            let values: Vec<f32> = serde_json::from_value(reference["embedding"].clone()).unwrap();
            let index = ExampleIndex::new(vec![vec![Vector::normalize(&values).unwrap()]]).unwrap();
            let scores = index
                .score(&model.embed(text, &single_thread_pool()).unwrap())
                .unwrap();
            let cosine = scores.best(Comparison::Max).score;
            assert!(cosine >= 0.999, "{cosine} for {text}");
        }
    }
}
