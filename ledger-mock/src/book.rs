//! The mock ledger's storage: `checkpoints/SERVER-ID/EPOCH`, each file written once. A file takes
//! a whole block, so older checkpoints are moved into packs, each named `FIRST-EPOCH.pack`.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_ledger::Page;
use ghostor_ledger::mock::{Publish, Published};
use ghostor_proto::crypto::{Secret, Signed, SigningKey};
use ghostor_proto::{Checkpoint, Epoch, Extensible, LedgerIdentity, ServerId, ServerIdentity};

const KEY_FILE: &str = "ledger.key";
const CHECKPOINTS_PER_PAGE: u32 = 512;
const CHECKPOINTS_PER_PACK: u64 = 512;

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredKey {
    secret: Secret,
    /// Raises the file's version, so that a release which cannot read packs asks for an upgrade.
    #[borsh(skip)]
    has_packs: bool,
}

ghostor_proto::extensible_formats!(StoredKey = "ledger/key");

impl Extensible for StoredKey {
    type Extension = ();

    fn extension(&self) -> Option<()> {
        self.has_packs.then_some(())
    }

    fn extended(self, (): ()) -> Option<Self> {
        Some(Self { has_packs: true, ..self })
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredCheckpoint(Signed<Checkpoint>);

#[derive(BorshSerialize, BorshDeserialize)]
struct Pack(Vec<Signed<Checkpoint>>);

ghostor_proto::formats!(StoredCheckpoint = "ledger/checkpoint", Pack = "ledger/pack",);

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
        let key_path = folder.join(KEY_FILE);
        let stored = match files::load(&key_path)? {
            Some(stored) => stored,
            None => {
                let stored = StoredKey { secret: Secret::generate(), has_packs: false };
                files::save(&key_path, &stored)?;
                stored
            }
        };
        let counts = Mutex::new(count_epochs(&checkpoints)?);
        Ok(Self { key: SigningKey::new(&stored.secret), checkpoints, counts, _lock: lock })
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
            let same = self
                .checkpoints(server, epoch.0..epoch.0 + 1)?
                .iter()
                .all(|held| held.claim() == checkpoint.claim());
            return Ok(if same { Published::Stored } else { Published::AlreadyWritten });
        }
        files::create_dir(&self.checkpoints.join(server.to_string()))?;
        files::save(&self.path(server, epoch), &StoredCheckpoint(checkpoint))?;
        counts.insert(server, epoch.next().0);
        // The newest stays a file of its own, from which the count is read.
        if epoch.0.is_multiple_of(CHECKPOINTS_PER_PACK) {
            self.pack_before(server, epoch)?;
        }
        Ok(Published::Stored)
    }

    /// Files go only a whole pack later than theirs is made, so a backup that has listed a file
    /// which is then gone has listed its pack too.
    fn pack_before(&self, server: ServerId, end: Epoch) -> io::Result<()> {
        for first in (0..end.0).step_by(CHECKPOINTS_PER_PACK as usize) {
            let (epochs, pack) =
                (first..first + CHECKPOINTS_PER_PACK, self.pack_path(server, first));
            if !pack.try_exists()? {
                files::save(&pack, &Pack(self.checkpoints(server, epochs)?))?;
            } else if self.path(server, Epoch(epochs.end - 1)).try_exists()? {
                let key = StoredKey { secret: self.key.secret(), has_packs: true };
                files::save(&self.checkpoints.with_file_name(KEY_FILE), &key)?;
                for path in epochs.map(|epoch| self.path(server, Epoch(epoch))) {
                    // The pack has it, so a file that stays or comes back does no harm.
                    let _ = std::fs::remove_file(path);
                }
            }
        }
        Ok(())
    }

    pub fn read(&self, server: ServerId, from: Epoch, most: u32) -> io::Result<Page> {
        let counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.get(&server).copied().unwrap_or(0);
        drop(counts);
        let end = count.min(from.0.saturating_add(most.min(CHECKPOINTS_PER_PAGE).into()));
        let checkpoints = self.checkpoints(server, from.0..end)?;
        Ok(Page { latest_final: Epoch(count).previous(), checkpoints })
    }

    fn checkpoints(
        &self,
        server: ServerId,
        epochs: Range<u64>,
    ) -> io::Result<Vec<Signed<Checkpoint>>> {
        let (mut found, mut packed) = (Vec::new(), Vec::new().into_iter());
        for epoch in epochs {
            let path = self.path(server, Epoch(epoch));
            // A file goes only once its pack is there, so they are tried in this order.
            let next = match packed.next() {
                None => files::load(&path)?.map(|StoredCheckpoint(checkpoint)| checkpoint),
                next => next,
            };
            if next.is_none() {
                let place = epoch % CHECKPOINTS_PER_PACK;
                let pack = files::load(&self.pack_path(server, epoch - place))?;
                packed = pack.map_or(Vec::new(), |Pack(all)| all).into_iter();
                packed.by_ref().take(place as usize).for_each(drop);
            }
            let next = next.or_else(|| packed.next());
            found.push(next.ok_or_else(|| files::invalid(&path, "the file is missing"))?);
        }
        Ok(found)
    }

    fn pack_path(&self, server: ServerId, first: u64) -> PathBuf {
        self.path(server, Epoch(first)).with_extension("pack")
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
