//! The mock ledger's storage: `checkpoints/SERVER-ID/EPOCH`, each file written once.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_ledger::Page;
use ghostor_ledger::mock::{Publish, Published};
use ghostor_proto::crypto::{Secret, Signed, SigningKey};
use ghostor_proto::{Checkpoint, Epoch, LedgerIdentity, ServerId, ServerIdentity};

const CHECKPOINTS_PER_PAGE: u32 = 512;

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredKey(Secret);

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredCheckpoint(Signed<Checkpoint>);

ghostor_proto::formats!(StoredKey = "ledger/key", StoredCheckpoint = "ledger/checkpoint");

pub struct Book {
    pub key: SigningKey,
    checkpoints: PathBuf,
    /// How many epochs each server has durably written. The lock orders the writes.
    counts: Mutex<HashMap<ServerId, u64>>,
    _lock: File,
}

impl Book {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let checkpoints = folder.join("checkpoints");
        files::create_dir(&checkpoints)?;
        let in_use = || files::invalid(folder, "another ledger is running in this folder");
        let lock = files::try_lock(&folder.join("lock"))?.ok_or_else(in_use)?;
        let key_path = folder.join("ledger.key");
        let stored = match files::load(&key_path)? {
            Some(stored) => stored,
            None => {
                let stored = StoredKey(Secret::generate());
                files::save(&key_path, &stored)?;
                stored
            }
        };
        let counts = Mutex::new(count_epochs(&checkpoints)?);
        Ok(Self { key: SigningKey::new(&stored.0), checkpoints, counts, _lock: lock })
    }

    pub fn publish(&self, Publish { descriptor, checkpoint }: Publish) -> io::Result<Published> {
        if checkpoint.claim().is_oversized() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let key = self.key.public();
        if ![LedgerIdentity::Mock(key), LedgerIdentity::Hosted(key)].contains(&descriptor.ledger) {
            return Ok(Published::WrongLedger);
        }
        let Ok(&Checkpoint { server, epoch, .. }) =
            ServerIdentity::new(descriptor).check(&checkpoint)
        else {
            return Ok(Published::NotTheServers);
        };
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let next = Epoch(counts.get(&server).copied().unwrap_or(0));
        if epoch > next {
            return Ok(Published::Expected(next));
        }
        if epoch < next {
            let same = self.checkpoint(server, epoch)?.claim() == checkpoint.claim();
            return Ok(if same { Published::Stored } else { Published::AlreadyWritten });
        }
        files::create_dir(&self.checkpoints.join(server.to_string()))?;
        files::save(&self.path(server, epoch), &StoredCheckpoint(checkpoint))?;
        counts.insert(server, epoch.next().0);
        Ok(Published::Stored)
    }

    pub fn read(&self, server: ServerId, from: Epoch, most: u32) -> io::Result<Page> {
        let counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.get(&server).copied().unwrap_or(0);
        drop(counts);
        let checkpoints = (from.0..count)
            .take(most.min(CHECKPOINTS_PER_PAGE) as usize)
            .map(|epoch| self.checkpoint(server, Epoch(epoch)))
            .collect::<io::Result<_>>()?;
        Ok(Page { latest_final: Epoch(count).previous(), checkpoints })
    }

    fn checkpoint(&self, server: ServerId, epoch: Epoch) -> io::Result<Signed<Checkpoint>> {
        let path = self.path(server, epoch);
        let stored: Option<StoredCheckpoint> = files::load(&path)?;
        stored.map(|stored| stored.0).ok_or_else(|| files::invalid(&path, "the file is missing"))
    }

    fn path(&self, server: ServerId, epoch: Epoch) -> PathBuf {
        self.checkpoints.join(server.to_string()).join(epoch.to_string())
    }
}

fn count_epochs(checkpoints: &Path) -> io::Result<HashMap<ServerId, u64>> {
    let mut counts = HashMap::new();
    for folder in checkpoints.read_dir()? {
        let folder = folder?;
        let Ok(server) = folder.file_name().to_string_lossy().parse() else { continue };
        // A crash may have left the last file visible but not yet durable.
        File::open(folder.path())?.sync_all()?;
        for file in folder.path().read_dir()? {
            if let Ok(epoch) = file?.file_name().to_string_lossy().parse::<u64>() {
                let count: &mut u64 = counts.entry(server).or_default();
                *count = epoch.saturating_add(1).max(*count);
            }
        }
    }
    Ok(counts)
}
