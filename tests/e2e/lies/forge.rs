//! A lying server's tools: the real signing key, and a free hand in the real server's records.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::{Open, OpenReply, Submit, SubmitReply};
use ghostor_proto::*;
use ghostor_server::internal::{keys, rows};

use crate::support::backend::{Backend, Reply};
use crate::support::exposed::ExposedRecords;
use crate::support::rig::{Exchange, Rig, new_ledger};

#[derive(Clone)]
pub struct Forge {
    pub records: ExposedRecords,
    object: ObjectId,
    identity: Arc<ghostor_server::internal::Identity>,
}

impl Forge {
    pub fn new(rig: &Rig, object: ObjectId) -> Self {
        Self { records: rig.backend().records, object, identity: rig.identity.clone() }
    }

    pub fn sign<T: Format>(&self, statement: T) -> Signed<T> {
        self.identity.signing.sign(statement)
    }

    pub fn epoch(&self) -> Epoch {
        self.records.row(&keys::calendar()).unwrap().open
    }

    pub fn last(&self) -> Entry {
        let last = self.records.row(&keys::tip(self.object)).unwrap().last;
        self.records.row(&keys::entry(self.object, last)).unwrap().0.claim().clone()
    }

    /// The chain goes on from `entry`, as if nothing had come after it.
    pub fn rewind_to(&self, entry: &Entry) {
        self.records.set(keys::tip(self.object), &rows::Tip { last: entry.seq, in_epoch: 1 });
    }

    /// Says where the open epoch's checkpoint will put the object.
    pub fn map_at(&self, entry: &Entry) {
        self.records.set(
            keys::touched(self.identity.public.id(), self.epoch(), self.object),
            &entry.head(),
        );
    }

    /// Makes `request` the next entry, with whatever outcome and state it is given.
    pub fn append(&self, request: &Signed<Request>, outcome: Outcome, state: State) -> Receipt {
        let (last, request) = (self.last(), request.clone());
        let entry = Entry {
            seq: last.seq.next(),
            epoch: self.epoch(),
            previous: last.digest(),
            request,
            outcome,
            state,
        };
        let receipt = self.sign(entry.clone());
        self.records.set(keys::entry(self.object, entry.seq), &rows::StoredEntry(receipt.clone()));
        self.rewind_to(&entry);
        self.map_at(&entry);
        receipt
    }

    /// Appends a COMMIT as applied, whatever the rules say, and serves what it wrote.
    pub fn apply(&self, commit: &Submit, ciphertext: &[u8]) -> Receipt {
        let (last, operation) = (self.last(), &commit.request.claim().operation);
        let (version, prepare) = (Version(last.seq.0 + 1), operation.prepare().unwrap().seq);
        let manifest = operation.new_manifest();
        let state = State {
            manifest,
            version,
            last_write: prepare,
            last_unconditional_write: prepare,
            ..last.state
        };
        let receipt = self.append(&commit.request, Outcome::Applied, state);
        let installed = Installed {
            manifest: commit.manifest.clone().unwrap(),
            request: commit.request.clone(),
        };
        self.records.set(keys::manifest_after(receipt.claim()), &rows::StoredManifest(installed));
        self.records
            .set(keys::content(self.object, version), &rows::Content::Inline(ciphertext.into()));
        receipt
    }
}

/// A second server with the same keys and, so far, the same records. Its ledger is its own.
pub async fn twin(rig: &Rig) -> Backend {
    on_private_ledger(rig, ExposedRecords::holding(rig.backend().records.snapshot())).await
}

pub async fn on_private_ledger(rig: &Rig, records: ExposedRecords) -> Backend {
    static LEDGERS: AtomicUsize = AtomicUsize::new(0);
    let folder =
        rig.folder.path().join(format!("ledger-{}", LEDGERS.fetch_add(1, Ordering::SeqCst)));
    rig.backend_on(records, Arc::new(new_ledger(&folder))).await
}

/// Has `backend` answer whatever `matches`.
pub fn divert(rig: &Rig, backend: Backend, matches: fn(&Exchange) -> bool) {
    rig.lie(move |exchange| {
        let backend = backend.clone();
        async move {
            if matches(&exchange) {
                backend.answer(&exchange).await
            } else {
                exchange.honestly().await
            }
        }
    });
}

/// Has `lie` answer the next request of this kind.
pub fn answer_next<F>(
    rig: &Rig,
    kind: &'static str,
    lie: impl FnOnce(Exchange, Submit) -> F + Send + 'static,
) where
    F: Future<Output = Reply> + Send + 'static,
{
    let lie = Mutex::new(Some(lie));
    rig.lie(move |exchange| -> BoxFuture<'static, Reply> {
        let submit = exchange
            .call::<Submit>()
            .filter(|submit| submit.request.claim().operation.name() == kind);
        match submit.and_then(|submit| Some((lie.lock().unwrap().take()?, submit))) {
            Some((lie, submit)) => lie(exchange, submit).boxed(),
            None => async move { exchange.honestly().await }.boxed(),
        }
    });
}

/// Answers every `open` with `view`, signed anew for `epoch`.
pub fn show(rig: &Rig, mut view: OpenReply, epoch: Epoch) {
    view.statement = rig.identity.signing.sign(Opened { epoch, ..*view.statement.claim() });
    rig.lie(move |exchange| {
        let reply = Reply::of(&view);
        async move { if exchange.call::<Open>().is_some() { reply } else { exchange.honestly().await } }
    });
}

pub fn entered(receipt: Receipt) -> Reply {
    Reply::of(&SubmitReply::Entered { receipt, manifest: None })
}
