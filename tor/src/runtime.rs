//! Tokio as Arti's runtime, with a way to end the tasks that a part of Arti has started.

use futures_util::FutureExt;
use futures_util::future::{Shared, select};
use futures_util::task::{FutureObj, Spawn, SpawnError};
use tokio::sync::oneshot;
use tor_rtcompat::{Blocking, CompoundRuntime, PreferredRuntime as Tokio};

pub type Runtime = CompoundRuntime<Tasks, Tokio, Tokio, Tokio, Tokio, Tokio, Tokio>;

#[derive(Clone)]
pub struct Tasks {
    tokio: Tokio,
    end: Option<Shared<oneshot::Receiver<()>>>,
}

/// Dropping this ends the tasks of its runtime.
pub struct Scope {
    _held: oneshot::Sender<()>,
}

pub fn lasting() -> std::io::Result<Runtime> {
    ending_with(None)
}

pub fn scoped() -> std::io::Result<(Runtime, Scope)> {
    let (_held, end) = oneshot::channel();
    Ok((ending_with(Some(end.shared()))?, Scope { _held }))
}

fn ending_with(end: Option<Shared<oneshot::Receiver<()>>>) -> std::io::Result<Runtime> {
    let tokio = Tokio::current()?;
    let it = || tokio.clone();
    Ok(CompoundRuntime::new(Tasks { tokio: it(), end }, it(), it(), it(), it(), it(), it()))
}

impl Spawn for Tasks {
    fn spawn_obj(&self, task: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        self.tokio.spawn_obj(match self.end.clone() {
            Some(end) => Box::new(select(end, task).map(drop)).into(),
            None => task,
        })
    }
}

impl Blocking for Tasks {
    type ThreadHandle<T: Send + 'static> = <Tokio as Blocking>::ThreadHandle<T>;

    fn spawn_blocking<F, T>(&self, work: F) -> Self::ThreadHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.tokio.spawn_blocking(work)
    }

    fn reenter_block_on<F>(&self, future: F) -> F::Output
    where
        F: Future,
        F::Output: Send + 'static,
    {
        self.tokio.reenter_block_on(future)
    }
}
