//! A sentence transformer in ONNX: tokens in, the mean of their states out.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use rten::{ModelOptions, NodeId, RunOptions, ThreadPool, Value};
use tokenizers::{Encoding, Tokenizer, TruncationParams};

use crate::routing::ModelSource;
use crate::routing::index::Vector;

/// What all-MiniLM-L6-v2 was published with. Its `tokenizer.json` would pad and cut to 128.
const MAX_TOKENS: usize = 256;

pub struct Model {
    graph: rten::Model,
    tokenizer: Tokenizer,
    inputs: Vec<(NodeId, Input)>,
    output: NodeId,
}

type Input = fn(&Encoding) -> &[u32];

/// A short prompt gains little from more, and several prompts can run side by side.
pub fn one_thread() -> Arc<ThreadPool> {
    ThreadPool::with_num_threads(1).into()
}

impl Model {
    /// It has embedded a text before it is returned, so a damaged one never is.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let [graph, tokenizer] = ModelSource::FILES.map(|file| folder.join(file));
        let unreadable = |path: &Path| format!("can't load {}", path.display());
        let tokenizer = read_tokenizer(&tokenizer).with_context(|| unreadable(&tokenizer))?;
        let pool = one_thread();
        let loaded =
            pool.run(|| (ModelOptions::with_all_ops().prepack_weights(true)).load_file(&graph));
        let loaded = loaded.with_context(|| unreadable(&graph))?;
        let input = |&id: &NodeId| {
            let input: Input = match loaded.node_info(id).and_then(|node| node.name()) {
                Some("input_ids") => Encoding::get_ids,
                Some("attention_mask") => Encoding::get_attention_mask,
                Some("token_type_ids") => Encoding::get_type_ids,
                _ => bail!(
                    "{} is no text encoder: it has another input",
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
        let input = |(id, input): &(NodeId, Input)| {
            let numbers: Vec<_> = input(&encoding).iter().map(|&n| n as i32).collect();
            anyhow::Ok((*id, Value::from_shape([1, numbers.len()], numbers)?.into()))
        };
        let inputs = self.inputs.iter().map(input).collect::<Result<_, _>>()?;
        let options = RunOptions::default().with_thread_pool(Some(pool.clone()));
        let [states] = self.graph.run_n(inputs, [self.output], Some(options))?;
        let ([_, _, width], states) = states.into_shape_vec::<f32, 3>()?;
        // A sum points the same way as a mean.
        let mut sum = vec![0.0; width];
        for state in states.chunks(width.max(1)) {
            sum.iter_mut().zip(state).for_each(|(sum, x)| *sum += x);
        }
        Vector::towards(&sum).context("the model gave no vector")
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
    use crate::routing::index::Index;

    #[test]
    #[ignore = "downloads the model, and reads routing-data under LLM_GATEWAY_SHARED"]
    fn the_vectors_are_those_of_onnx_runtime() {
        let shared = std::env::var("LLM_GATEWAY_SHARED").unwrap_or("../shared".into());
        let model = crate::routing::builtin::hub::load(ModelSource::DEFAULT_ID).unwrap();
        let references = std::fs::read_to_string(shared + "/routing-data/vectors.jsonl").unwrap();
        assert!(references.lines().count() > 0);
        for line in references.lines() {
            let reference: serde_json::Value = serde_json::from_str(line).unwrap();
            let text = reference["text"].as_str().unwrap();
            let numbers: Vec<f32> = serde_json::from_value(reference["embedding"].clone()).unwrap();
            let index = Index::new(vec![vec![Vector::towards(&numbers).unwrap()]]).unwrap();
            let scores = index
                .score(&model.embed(text, &one_thread()).unwrap())
                .unwrap();
            let cosine = scores.by(Comparison::Max).score;
            assert!(cosine >= 0.999, "{cosine} for {text}");
        }
    }
}
