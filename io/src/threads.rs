//! Work that must stay off the runtime's threads.

use std::sync::{LazyLock, Mutex, PoisonError};

pub fn cores() -> usize {
    // Finding out reads several files.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Runs disk or CPU work on another thread.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    start_blocking(work).await
}

/// Like [`blocking`], but the work begins at once, and not when its result is first awaited.
pub fn start_blocking<T: Send + 'static, W: FnOnce() -> T + Send + 'static>(
    work: W,
) -> impl Future<Output = T> + Send + use<T, W> {
    let task = tokio::task::spawn_blocking(work);
    async move {
        match task.await.map_err(|error| error.try_into_panic()) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and will drop this task.
            Err(Err(_cancelled)) => std::future::pending().await,
        }
    }
}

/// Maps `items` on up to `threads` threads, this one among them, and keeps their order. It blocks.
pub fn in_parallel<I: Send, O: Send>(
    threads: usize,
    items: impl Iterator<Item = I> + Send,
    work: impl Fn(I) -> O + Sync,
) -> Vec<O> {
    let (items, done) = (Mutex::new(items.enumerate()), Mutex::new(Vec::new()));
    let take = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
    let drain = || {
        while let Some((place, item)) = take() {
            let output = work(item);
            done.lock().unwrap_or_else(PoisonError::into_inner).push((place, output));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.min(cores()) {
            // If no thread is to be had, the others do its share.
            let _ = std::thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
    let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
    done.sort_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, output)| output).collect()
}
