//! The open connections. When there are too many, the one that has been silent longest makes way,
//! so that idle connections cannot keep anyone out.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::{AbortHandle, Id, JoinSet};

use crate::Duplex;

pub struct Crowd {
    tasks: JoinSet<()>,
    members: HashMap<Id, (AbortHandle, Pulse)>,
    most: usize,
    beats: Arc<AtomicU64>,
}

/// When a connection last moved a byte, counted in the moves of all connections.
#[derive(Clone)]
struct Pulse {
    beats: Arc<AtomicU64>,
    last: Arc<AtomicU64>,
}

impl Crowd {
    pub fn new(most: usize) -> Self {
        Self { tasks: JoinSet::new(), members: HashMap::new(), most, beats: Arc::default() }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn admit<F>(&mut self, stream: Box<dyn Duplex>, serve: impl FnOnce(Box<dyn Duplex>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if self.len() >= self.most {
            self.drop_quietest();
        }
        let pulse = Pulse { beats: self.beats.clone(), last: Arc::default() };
        pulse.beat();
        let task = self.tasks.spawn(serve(Box::new(Watched { stream, pulse: pulse.clone() })));
        self.members.insert(task.id(), (task, pulse));
    }

    pub fn drop_quietest(&mut self) {
        let quietest = self.members.iter().min_by_key(|(_, (_, pulse))| pulse.last.load(Relaxed));
        if let Some((task, _)) = quietest.map(|(id, _)| *id).and_then(|id| self.members.remove(&id))
        {
            task.abort();
        }
    }

    /// Waits for a connection to end. `None` if there is none.
    pub async fn departure(&mut self) -> Option<()> {
        let ended = self.tasks.join_next_with_id().await?;
        self.members.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        Some(())
    }

    pub async fn disperse(mut self) {
        self.tasks.shutdown().await;
    }
}

impl Pulse {
    fn beat(&self) {
        self.last.store(self.beats.fetch_add(1, Relaxed), Relaxed);
    }

    fn on<T>(&self, poll: Poll<T>) -> Poll<T> {
        if poll.is_ready() {
            self.beat();
        }
        poll
    }
}

struct Watched {
    stream: Box<dyn Duplex>,
    pulse: Pulse,
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.pulse.on(poll)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.pulse.on(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
