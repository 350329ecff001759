//! Which streams share a circuit, and how long that lives.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use arti_client::isolation::IsolationHelper;
use arti_client::{DataStream, StreamPrefs};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tor_proto::client::stream::ClientStreamCtrl;

const MAX_REMEMBERED_FAILURES: usize = 4096;

/// How often each label's circuit has failed. Arti would go on using one that merely hangs.
#[derive(Default)]
pub struct Failures(Mutex<HashMap<[u8; 32], u64>>);

impl Failures {
    /// Without a label, the stream shares its circuit with nothing.
    pub fn preferences(&self, label: Option<[u8; 32]>) -> StreamPrefs {
        let (mut prefs, failures) = (StreamPrefs::new(), self.0.lock());
        let failures = failures.unwrap_or_else(PoisonError::into_inner);
        match label {
            Some(label) => prefs.set_isolation(Group(label, failures.get(&label).copied())),
            None => prefs.isolate_every_stream(),
        };
        prefs
    }

    pub fn note(&self, label: [u8; 32]) {
        let mut failures = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if failures.len() < MAX_REMEMBERED_FAILURES || failures.contains_key(&label) {
            *failures.entry(label).or_default() += 1;
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Group([u8; 32], Option<u64>);

impl IsolationHelper for Group {
    fn compatible_same_type(&self, other: &Self) -> bool {
        self == other
    }

    fn join_same_type(&self, other: &Self) -> Option<Self> {
        (self == other).then(|| self.clone())
    }
}

/// A stream that takes its circuit with it. Arti would keep that for ten minutes, and a service
/// that saw many circuits end at once, with their process, would know that they were one client's.
pub struct SingleUse(pub DataStream);

impl Drop for SingleUse {
    fn drop(&mut self) {
        if let Some(circuit) = self.0.client_stream_ctrl().and_then(|stream| stream.tunnel()) {
            circuit.terminate();
        }
    }
}

impl AsyncRead for SingleUse {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for SingleUse {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
