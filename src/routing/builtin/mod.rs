//! An embedding model in this process. It has threads of its own behind a bounded queue, and they
//! give way to those that serve requests.

mod download;
mod hub;
mod model;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use tokio::sync::oneshot;

use super::index::Vector;
use super::{ModelSource, RoutingError};
use crate::sync::lock;
use model::Model;

/// About a second of short prompts for one thread.
const QUEUE: usize = 256;
const MAX_THREADS: usize = 8;

/// Its threads end when it is dropped.
pub struct Builtin(SyncSender<Job>);

struct Job {
    text: String,
    reply: oneshot::Sender<anyhow::Result<Vector>>,
}

impl Builtin {
    pub async fn start(source: ModelSource) -> Result<Self, RoutingError> {
        let (loaded, loading) = oneshot::channel();
        let load = move || {
            give_way();
            let model = match &source {
                ModelSource::Folder(folder) => Model::load(folder),
                ModelSource::Hub(id) => hub::load(id),
            };
            let _ = loaded.send(model.and_then(Self::serve));
        };
        (thread::Builder::new().name("embedder".into()).spawn(load)).map_err(failure)?;
        loading.await.map_err(failure)?.map_err(failure)
    }

    pub async fn embed(&self, text: &str) -> Result<Vector, RoutingError> {
        let (text, (reply, vector)) = (text.to_owned(), oneshot::channel());
        // What waits behind a full queue would not be in time.
        (self.0.try_send(Job { text, reply })).map_err(|_| RoutingError::Timeout)?;
        vector.await.map_err(failure)?.map_err(failure)
    }

    /// The threads inherit this one's priority.
    fn serve(model: Model) -> anyhow::Result<Self> {
        let (queue, jobs) = mpsc::sync_channel(QUEUE);
        let shared = Arc::new((model, Mutex::new(jobs)));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..(cores / 2).clamp(1, MAX_THREADS) {
            let shared = shared.clone();
            let builder = thread::Builder::new().name("embedder".into());
            builder.spawn(move || work(&shared.0, &shared.1))?;
        }
        Ok(Self(queue))
    }
}

fn work(model: &Model, jobs: &Mutex<Receiver<Job>>) {
    let pool = model::one_thread();
    let jobs = || std::iter::from_fn(|| lock(jobs).recv().ok());
    // Inside the pool, so that a run changes no threads.
    pool.run(|| {
        for Job { text, reply } in jobs().filter(|job| !job.reply.is_closed()) {
            if let Ok(vector) = catch_unwind(AssertUnwindSafe(|| model.embed(&text, &pool))) {
                let _ = reply.send(vector);
            }
        }
    });
}

/// Only on Linux is a priority one thread's, and not the whole process's.
fn give_way() {
    const NICENESS: i32 = 10;
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
}

fn failure(error: impl Into<anyhow::Error>) -> RoutingError {
    RoutingError::Error(format!("{:#}", error.into()))
}
