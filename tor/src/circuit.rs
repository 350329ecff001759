//! Which streams share a circuit, and how long that lives.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use arti_client::{DataStream, ErrorKind, IsolationToken, StreamPrefs};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep_until};
use tor_proto::client::stream::ClientStreamCtrl;

use crate::bootstrap::Started;
use crate::prebuilt::Prebuilt;
use crate::spares::{Spare, Spares};
use crate::visit::Visit;

/// As long as Tor keeps a circuit that is not used.
const IDLE_LIFE: Duration = Duration::from_secs(600);
const MAX_LABELS: usize = 1024;

/// The streams that may share circuits.
pub struct Group {
    exits: IsolationToken,
    visit: OnceLock<Result<Visit, ErrorKind>>,
    /// Decided by its first stream.
    prebuilt: OnceLock<Option<Prebuilt>>,
}

impl Group {
    fn new() -> Arc<Self> {
        let (visit, prebuilt) = Default::default();
        Arc::new(Self { exits: IsolationToken::new(), visit, prebuilt })
    }

    /// The spare that this group has taken, or takes now.
    pub fn prebuilt(&self, spares: &Spares<Prebuilt>, to: (&str, u16)) -> Option<&Prebuilt> {
        let taken = self.prebuilt.get_or_init(|| spares.take(|spare| spare.leads_to(to)));
        taken.as_ref().filter(|circuit| circuit.leads_to(to) && circuit.is_usable())
    }

    /// Has it take no spare, unless it has one.
    pub fn do_without_spare(&self) {
        self.prebuilt.get_or_init(|| None);
    }

    pub async fn through_exit(
        &self,
        tor: &Started,
        to: (&str, u16),
    ) -> Result<DataStream, ErrorKind> {
        let mut prefs = StreamPrefs::new();
        prefs.set_isolation(self.exits);
        let stream = tor.client.connect_with_prefs(to, &prefs).await;
        stream.map_err(|error| arti_client::HasKind::kind(&error))
    }

    pub async fn to_onion(
        &self,
        tor: &Started,
        to: (&str, u16),
        patience: Duration,
    ) -> Result<DataStream, ErrorKind> {
        let visit = self.visit.get_or_init(|| Visit::new(&tor.client, &tor.arti));
        visit.as_ref().map_err(|kind| *kind)?.connect(&tor.client, to, patience).await
    }
}

type Labelled = HashMap<[u8; 32], (Arc<Group>, Instant)>;

/// The group of each label in use.
#[derive(Default)]
pub struct Groups(Mutex<Labelled>);

impl Groups {
    /// Without a label, a new group that nothing else joins.
    pub fn of(&self, label: Option<[u8; 32]>) -> Arc<Group> {
        let (mut groups, now) = (self.lock(), Instant::now());
        groups.retain(|_, (_, used)| now.duration_since(*used) < IDLE_LIFE);
        let Some(label) = label else { return Group::new() };
        let group = groups.remove(&label).map_or_else(Group::new, |(group, _)| group);
        if groups.len() >= MAX_LABELS
            && let Some((&oldest, _)) = groups.iter().min_by_key(|(_, (_, used))| *used)
        {
            groups.remove(&oldest);
        }
        groups.insert(label, (group.clone(), now));
        group
    }

    /// Drops each group when it has been idle for `life`. Not on a common beat, which would show
    /// that they are one client's.
    pub async fn expire_after(&self, life: Duration) -> Infallible {
        loop {
            let oldest = self.lock().values().map(|(_, used)| *used).min();
            sleep_until(oldest.unwrap_or_else(Instant::now) + life).await;
            self.lock().retain(|_, (_, used)| used.elapsed() < life);
        }
    }

    /// Gives the label new circuits. Arti would go on using one that merely hangs.
    pub fn forget(&self, label: Option<[u8; 32]>) {
        if let Some(label) = label {
            self.lock().remove(&label);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Labelled> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_keeps_its_group_until_it_fails_or_is_the_oldest_of_too_many() {
        let groups = Groups::default();
        let label = |number: usize| Some(std::array::from_fn(|at| (number >> (at % 2 * 8)) as u8));
        let exits = |label| groups.of(label).exits;
        let (busy, idle) = (exits(label(0)), exits(label(1)));
        assert!(busy != idle && exits(None) != exits(None));
        for number in 2..MAX_LABELS + 50 {
            assert!(exits(label(number)) != busy && exits(label(0)) == busy);
        }
        assert_eq!(groups.lock().len(), MAX_LABELS);
        assert_ne!(exits(label(1)), idle);
        groups.forget(label(0));
        assert_ne!(exits(label(0)), busy);
    }

    #[tokio::test(start_paused = true)]
    async fn idle_labels_end_each_at_its_own_time() {
        let (groups, seconds) = (Groups::default(), Duration::from_secs);
        let watch = async {
            for label in [1, 2, 1] {
                groups.of(Some([label; 32]));
                tokio::time::sleep(seconds(7)).await;
            }
            for (after, left) in [(45, 2), (2, 1), (5, 1), (2, 0)] {
                tokio::time::sleep(seconds(after)).await;
                assert_eq!(groups.lock().len(), left);
            }
        };
        tokio::select! {
            _ = groups.expire_after(seconds(60)) => {}
            () = watch => {}
        }
    }
}
