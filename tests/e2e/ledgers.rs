//! What every `Ledger` must do, and the mock doing it through a real socket.

use std::path::Path;
use std::sync::Arc;

use ghostor_io::Direct;
use ghostor_io::serve::Service;
use ghostor_ledger::{Ledger, LedgerError, Page, connect, identify};
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::crypto::{Signed, SigningKey, Suite};
use ghostor_proto::{
    Checkpoint, Descriptor, Epoch, Hash, LedgerIdentity, Policy, Price, ServerIdentity,
};

async fn start(folder: &Path) -> (Service, String, LedgerIdentity, Arc<dyn Ledger>) {
    let (service, url) = MockLedger::start(folder, &"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let identity = identify(&url, Arc::new(Direct::default())).await.unwrap();
    let anyone = server_on(identity, &SigningKey::generate());
    let client = connect(&url, anyone.descriptor(), Arc::new(Direct::default())).unwrap();
    (service, url, identity, client)
}

pub fn server_on(ledger: LedgerIdentity, key: &SigningKey) -> ServerIdentity {
    let (suite, signing_key) = (Suite::Curve25519, key.public());
    ServerIdentity::new(Descriptor {
        suite,
        signing_key,
        token_key: vec![],
        token_bytes: 1,
        ledger,
    })
}

pub fn checkpoint(
    server: &ServerIdentity,
    key: &SigningKey,
    epoch: u64,
    root: u8,
) -> Signed<Checkpoint> {
    let policy = Policy {
        epoch_seconds: 900,
        retention_epochs: None,
        max_object_bytes: 0,
        max_slots: 0,
        prices: vec![],
    };
    let (epoch, root) = (Epoch(epoch), Hash([root; 32]));
    key.sign(Checkpoint {
        server: server.id(),
        epoch,
        previous: Hash::ZERO,
        made_at: 0,
        policy,
        root,
    })
}

/// `writer` is the server's way to a ledger that holds nothing yet, and `reader` anyone else's.
pub async fn conform(
    identity: LedgerIdentity,
    writer: &dyn Ledger,
    reader: &dyn Ledger,
    finalize: impl Fn(),
) {
    let (key, strangers_key) = (SigningKey::generate(), SigningKey::generate());
    let (server, stranger) = (server_on(identity, &key), server_on(identity, &strangers_key));
    let [zero, one, two] = [0, 1, 2].map(|epoch| checkpoint(&server, &key, epoch, 1));

    let forged = checkpoint(&server, &strangers_key, 0, 1);
    assert_eq!(writer.publish(&server, &forged).await, Err(LedgerError::NotTheServers));
    assert_eq!(writer.publish(&stranger, &forged).await, Err(LedgerError::NotTheServers));
    let mut bloated = zero.claim().clone();
    bloated.policy.prices = vec![Price::Work { bits: 1 }; 1000];
    assert!(writer.publish(&server, &key.sign(bloated)).await.is_err());
    assert_eq!(writer.publish(&server, &one).await, Err(LedgerError::OutOfOrder(Epoch(0))));
    finalize();
    assert_eq!(reader.read(server.id(), Epoch(0), 9).await, Ok(Page::default()));
    assert_eq!(writer.newest(server.id()).await, Ok(None));

    for published in [&zero, &one, &one, &two, &zero] {
        writer.publish(&server, published).await.unwrap();
    }
    let rewritten = writer.publish(&server, &checkpoint(&server, &key, 1, 2)).await;
    assert_eq!(rewritten, Err(LedgerError::AlreadyWritten(Epoch(1))));
    assert_eq!(writer.newest(server.id()).await, Ok(Some(two.clone())));
    finalize();
    let all = [zero, one, two];
    for (from, most, found) in
        [(0, u32::MAX, 0..3), (1, 1, 1..2), (0, 0, 0..0), (3, 9, 0..0), (u64::MAX, 9, 0..0)]
    {
        let page = Page { latest_final: Some(Epoch(2)), checkpoints: all[found].to_vec() };
        assert_eq!(reader.read(server.id(), Epoch(from), most).await, Ok(page));
    }
}

#[tokio::test]
async fn the_mock_conforms() {
    let folder = tempfile::tempdir().unwrap();
    let (_service, _, identity, ledger) = start(folder.path()).await;
    conform(identity, &*ledger, &*ledger, || ()).await;
}

#[tokio::test]
async fn the_mock_keeps_what_it_has_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (service, _, identity, ledger) = start(folder.path()).await;
    let key = SigningKey::generate();
    let server = server_on(identity, &key);
    ledger.publish(&server, &checkpoint(&server, &key, 0, 1)).await.unwrap();
    assert!(MockLedger::open(folder.path()).is_err(), "the folder is locked");
    service.stop().await;

    let (_service, _, _, ledger) = start(folder.path()).await;
    let rewritten = ledger.publish(&server, &checkpoint(&server, &key, 0, 2)).await;
    assert_eq!(rewritten, Err(LedgerError::AlreadyWritten(Epoch(0))));
}

#[tokio::test]
async fn one_ledger_cannot_stand_in_for_another() {
    let folder = tempfile::tempdir().unwrap();
    let (_service, url, _, ledger) = start(folder.path()).await;
    let key = SigningKey::generate();
    let elsewhere = LedgerIdentity::Mock(key.public());
    let server = server_on(elsewhere, &key);

    let published = ledger.publish(&server, &checkpoint(&server, &key, 0, 1)).await;
    assert_eq!(published, Err(LedgerError::WrongLedger));
    let misled = connect(&url, server.descriptor(), Arc::new(Direct::default())).unwrap();
    assert_eq!(misled.latest_final(server.id()).await, Err(LedgerError::WrongLedger));
}

#[tokio::test]
async fn the_mock_packs_old_checkpoints_and_reads_them_as_before() {
    let (folder, key) = (crate::support::rig::scratch_folder(), SigningKey::generate());
    let mut ledger = MockLedger::open(folder.path()).unwrap();
    let server = server_on(LedgerIdentity::Mock(ledger.key()), &key);
    let all = Vec::from_iter((0..1030).map(|epoch| checkpoint(&server, &key, epoch, 1)));
    for signed in &all {
        ledger.publish(&server, signed).await.unwrap();
        if signed.claim().epoch == Epoch(1024) {
            drop(ledger);
            ledger = MockLedger::open(folder.path()).unwrap();
        }
    }
    assert_eq!(crate::support::files_under(&folder.path().join("checkpoints")).len(), 2 + 512 + 6);
    assert!(
        std::fs::read(folder.path().join("ledger.key"))
            .unwrap()
            .starts_with(b"ghostor/ledger/key\0\x02")
    );
    for from in [0, 1, 511, 512, 700, 1024] {
        let page = ledger.read(server.id(), Epoch(from as u64), 512).await.unwrap();
        assert!(page.checkpoints == all[from..all.len().min(from + 512)], "from {from}");
    }
    ledger.publish(&server, &all[60]).await.unwrap();
    let rival = ledger.publish(&server, &checkpoint(&server, &key, 60, 2)).await;
    assert_eq!(rival, Err(LedgerError::AlreadyWritten(Epoch(60))));
}
