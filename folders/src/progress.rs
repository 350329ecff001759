//! What long work tells its caller, while it runs and at its end.

use std::sync::Arc;

use crate::error::Error;

/// Naming every file of a ruined folder would take memory without bound.
const MAX_NAMED_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Done {
    pub files: u64,
    pub bytes: u64,
    /// `None` while a local directory is still being explored.
    pub total_bytes: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Progress(Option<Arc<dyn Fn(Done) + Send + Sync>>);

impl Progress {
    pub fn new(report: impl Fn(Done) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(report)))
    }

    pub fn report(&self, done: Done) {
        if let Some(report) = &self.0 {
            report(done);
        }
    }
}

/// How work on many files went. One that fails does not stop the others.
#[derive(Debug, Default)]
pub struct Outcome {
    pub files: u64,
    pub bytes: u64,
    /// What has no like on the other side: devices, pipes and sockets, or links to other folders.
    pub passed_over: u64,
    pub failed: u64,
    /// Each names its path. After very many, only `failed` goes on counting.
    pub failures: Vec<Error>,
    named_bytes: usize,
}

impl Outcome {
    pub(crate) fn fail(&mut self, error: Error) {
        self.failed += 1;
        if self.named_bytes < MAX_NAMED_BYTES {
            self.named_bytes += size_of::<Error>() + error.to_string().len();
            self.failures.push(error);
        }
    }
}
