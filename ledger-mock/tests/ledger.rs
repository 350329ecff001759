//! The `Ledger` contract, through the client and a real socket.
#![cfg(test)]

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

fn server_on(ledger: LedgerIdentity, key: &SigningKey) -> ServerIdentity {
    let (suite, signing_key) = (Suite::Curve25519, key.public());
    ServerIdentity::new(Descriptor {
        suite,
        signing_key,
        token_key: vec![],
        token_bytes: 1,
        ledger,
    })
}

fn checkpoint(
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

#[tokio::test]
async fn each_epoch_is_written_once_in_order_and_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (service, _, identity, ledger) = start(folder.path()).await;
    let key = SigningKey::generate();
    let server = server_on(identity, &key);
    let [zero, one, two] = [0, 1, 2].map(|epoch| checkpoint(&server, &key, epoch, 1));

    assert_eq!(ledger.latest_final(server.id()).await, Ok(None));
    assert_eq!(ledger.publish(&server, &one).await, Err(LedgerError::OutOfOrder(Epoch(0))));
    for published in [&zero, &one, &one, &two] {
        ledger.publish(&server, published).await.unwrap();
    }
    assert!(MockLedger::open(folder.path()).is_err(), "the folder is locked");
    service.stop().await;

    let (_service, _, _, ledger) = start(folder.path()).await;
    let rewritten = ledger.publish(&server, &checkpoint(&server, &key, 1, 2)).await;
    assert_eq!(rewritten, Err(LedgerError::AlreadyWritten(Epoch(1))));
    let page = Page { latest_final: Some(Epoch(2)), checkpoints: vec![one] };
    assert_eq!(ledger.read(server.id(), Epoch(1), 1).await, Ok(page));
}

#[tokio::test]
async fn only_the_server_writes_its_epochs() {
    let folder = tempfile::tempdir().unwrap();
    let (_service, _, identity, ledger) = start(folder.path()).await;
    let (key, strangers_key) = (SigningKey::generate(), SigningKey::generate());
    let (server, stranger) = (server_on(identity, &key), server_on(identity, &strangers_key));

    let forged = checkpoint(&server, &strangers_key, 0, 1);
    assert_eq!(ledger.publish(&server, &forged).await, Err(LedgerError::NotTheServers));
    assert_eq!(ledger.publish(&stranger, &forged).await, Err(LedgerError::NotTheServers));
    let mut bloated = forged.claim().clone();
    bloated.policy.prices = vec![Price::Work { bits: 1 }; 1000];
    assert!(ledger.publish(&server, &key.sign(bloated)).await.is_err());
    assert_eq!(ledger.latest_final(server.id()).await, Ok(None));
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
