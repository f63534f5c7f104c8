//! Makes a tower layer from an `async fn(request, next)`, as axum's `from_fn` does, but without
//! boxing its future, and with any type of request.

use std::task::{Context, Poll};

use tower::{Layer, Service};

use crate::pipeline::Rejection;
use crate::pipeline::response::ClientResponse;

pub type LayerResult<E = Rejection> = Result<ClientResponse, E>;

/// The rest of the stack. It is always ready: load is shed by rejecting requests, not by waiting.
pub trait Next<R, E = Rejection>:
    Service<R, Response = ClientResponse, Error = E, Future: Send> + Send + Sized
{
    fn run(mut self, request: R) -> Self::Future {
        self.call(request)
    }
}

impl<R, E, S> Next<R, E> for S where
    S: Service<R, Response = ClientResponse, Error = E, Future: Send> + Send
{
}

pub fn from_fn<F>(function: F) -> FromFnLayer<F> {
    FromFnLayer(function)
}

pub struct FromFnLayer<F>(F);

impl<F: Copy, S> Layer<S> for FromFnLayer<F> {
    type Service = FromFn<F, S>;

    fn layer(&self, next: S) -> FromFn<F, S> {
        FromFn {
            function: self.0,
            next,
        }
    }
}

#[derive(Clone)]
pub struct FromFn<F, S> {
    function: F,
    next: S,
}

impl<R, E, F, Fut, S> Service<R> for FromFn<F, S>
where
    F: Fn(R, S) -> Fut,
    Fut: Future<Output = LayerResult<E>>,
    S: Clone,
{
    type Response = ClientResponse;
    type Error = E;
    type Future = Fut;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Fut {
        (self.function)(request, self.next.clone())
    }
}
