//! Makes a tower layer of an `async fn(input, next)`.

use std::task::{Context, Poll};

use tower::{Layer, Service};

use crate::pipeline::reply::Reply;
use crate::types::ApiError;

pub type Outcome = Result<Reply, ApiError>;

/// The rest of the stack. It is always ready: load is shed with a refusal, not by waiting.
pub trait Next<Input>:
    Service<Input, Response = Reply, Error = ApiError, Future: Send> + Send + Sized
{
    fn run(mut self, input: Input) -> Self::Future {
        self.call(input)
    }
}

impl<Input, S> Next<Input> for S where
    S: Service<Input, Response = Reply, Error = ApiError, Future: Send> + Send
{
}

pub struct StageLayer<F>(F);

#[derive(Clone)]
pub struct Stage<F, S> {
    work: F,
    next: S,
}

pub fn stage<F>(work: F) -> StageLayer<F> {
    StageLayer(work)
}

impl<F: Copy, S> Layer<S> for StageLayer<F> {
    type Service = Stage<F, S>;

    fn layer(&self, next: S) -> Stage<F, S> {
        Stage { work: self.0, next }
    }
}

impl<Input, F, Work, S> Service<Input> for Stage<F, S>
where
    F: Fn(Input, S) -> Work,
    Work: Future<Output = Outcome>,
    S: Clone,
{
    type Response = Reply;
    type Error = ApiError;
    type Future = Work;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ApiError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, input: Input) -> Work {
        (self.work)(input, self.next.clone())
    }
}
