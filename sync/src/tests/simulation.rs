//! Three devices whose users edit at any moment, also in the middle of a round, with kills at any
//! call, lost replies, and rivals that commit first. `GHOSTOR_SEEDS=0..10000` makes a long run.

use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_folders::{Kind, Room, RootVersion, StoreError, StoredRoot, Swap};
use ghostor_proto::segment::{Blocks, SegmentName};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const NAMES: [&str; 4] = ["a", "b", "c.txt", "d"];
const STEPS: u32 = 40;

#[derive(Debug, Default)]
struct Counts {
    rounds: AtomicU64,
    kills: AtomicU64,
    lost_replies: AtomicU64,
    rivals: AtomicU64,
    edits: AtomicU64,
    edits_in_a_round: AtomicU64,
    conflicts: AtomicU64,
}

/// All users of one run. No two of their writes have the same content.
struct Users {
    random: SmallRng,
    written: u64,
    /// What was written, and no user has since overwritten or deleted on any device.
    wanted: BTreeSet<Vec<u8>>,
}

impl Users {
    fn any_path(&mut self, top: &Path) -> PathBuf {
        let is_users = |path: &PathBuf| !path.to_str().unwrap().contains(".ghostor");
        let there: Vec<_> = found_under(top).into_keys().filter(is_users).collect();
        match there.choose(&mut self.random).filter(|_| self.random.random_bool(0.6)) {
            Some(path) => top.join(path),
            None => {
                let depth = self.random.random_range(1..=3);
                (0..depth)
                    .fold(top.into(), |path, _| path.join(NAMES.choose(&mut self.random).unwrap()))
            }
        }
    }

    /// `is_sly` lets a write keep the file's length and time.
    fn edit(&mut self, top: &Path, path: &Path, is_sly: bool) {
        let other = self.any_path(top);
        let is_file = |path: &Path| path.symlink_metadata().is_ok_and(|status| status.is_file());
        // A link never leads anywhere, so nothing is written through one.
        if fs::create_dir_all(path.parent().unwrap()).is_err() {
            return;
        }
        match self.random.random_range(0..16) {
            0..3 => self.destroy(path),
            3..6 if !path.starts_with(&other)
                && !other.starts_with(path)
                && other.symlink_metadata().is_ok() =>
            {
                self.destroy(path);
                fs::rename(other, path).unwrap();
            }
            6 if is_file(&other) && path.symlink_metadata().is_err() => {
                _ = fs::copy(other, path).unwrap()
            }
            7 if is_file(path) => {
                let mode = path.metadata().unwrap().mode() ^ 0o100;
                fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
            }
            8 if is_file(path) => set_time(
                path,
                SystemTime::UNIX_EPOCH + Duration::from_secs(self.random.random_range(0..9)),
            ),
            9 => drop(fs::create_dir(path)),
            10 => drop(symlink(format!("/nowhere/{}", self.random.random_range(0..3)), path)),
            choice => {
                self.written += 1;
                let len = if self.random.random_bool(0.005) { 1_500_000 } else { 16 + choice % 2 };
                let content = noise(self.written, len);
                if is_file(path) {
                    self.wanted.remove(&fs::read(path).unwrap());
                } else {
                    self.destroy(path);
                }
                match is_sly && is_file(path) && choice < 14 {
                    true => rewrite_unnoticeably(path, &content),
                    false => fs::write(path, &content).unwrap(),
                }
                self.wanted.insert(content);
            }
        }
    }

    fn destroy(&mut self, path: &Path) {
        let Ok(status) = path.symlink_metadata() else { return };
        if status.is_dir() {
            path.read_dir().unwrap().for_each(|entry| self.destroy(&entry.unwrap().path()));
            return fs::remove_dir(path).unwrap();
        }
        fs::read(path).into_iter().for_each(|content| _ = self.wanted.remove(&content));
        fs::remove_file(path).unwrap();
    }
}

/// The calls that a round has left, on the disk and the store together.
struct Life(AtomicI64);

impl Life {
    fn spend(&self) -> io::Result<()> {
        if self.0.fetch_sub(1, SeqCst) > 0 { Ok(()) } else { Err(io::Error::other("killed")) }
    }
}

struct Network {
    store: Arc<dyn Store>,
    life: Arc<Life>,
    loses_reply: bool,
    rival: Mutex<Option<Device>>,
    counts: Arc<Counts>,
}

impl Network {
    fn spend(&self) -> Result<(), StoreError> {
        self.life.spend().map_err(|killed| StoreError::Failed(killed.into()))
    }
}

#[async_trait]
impl Store for Network {
    async fn read_root(&self) -> Result<StoredRoot, StoreError> {
        self.spend()?;
        self.store.read_root().await
    }

    async fn swap_root(&self, swap: Swap) -> Result<Option<RootVersion>, StoreError> {
        let rival = self.rival.lock().unwrap().take();
        if let Some(rival) = rival {
            self.counts.rivals.fetch_add(1, SeqCst);
            Box::pin(rival.sync()).await;
        }
        self.spend()?;
        let answer = self.store.swap_root(swap).await;
        if self.loses_reply {
            self.counts.lost_replies.fetch_add(1, SeqCst);
            return Err(StoreError::Failed("no answer".into()));
        }
        self.spend().and(answer)
    }

    async fn put_segment(
        &self,
        name: SegmentName,
        bytes: Bytes,
        room: Room,
    ) -> Result<(), StoreError> {
        self.spend()?;
        self.store.put_segment(name, bytes, room).await
    }

    async fn read_segments(&self, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>, StoreError> {
        self.spend()?;
        self.store.read_segments(ranges).await
    }

    fn abandon(&self, _: &[SegmentName]) {}
}

async fn troubled_round(
    device: &Device,
    rival: &Device,
    users: &Arc<Mutex<Users>>,
    counts: &Arc<Counts>,
) {
    let mut random = SmallRng::seed_from_u64(users.lock().unwrap().random.random());
    let calls = if random.random_bool(0.35) { random.random_range(0..70) } else { i64::MAX };
    let life = Arc::new(Life(calls.into()));
    let store = Arc::new(Network {
        store: device.store.clone(),
        life: life.clone(),
        loses_reply: random.random_bool(0.15),
        rival: random.random_bool(0.2).then(|| rival.clone()).into(),
        counts: counts.clone(),
    });
    let (top, users, counted, alive) =
        (device.top.clone(), users.clone(), counts.clone(), life.clone());
    let mut edits_left = random.random_range(0..4);
    let hook = Quirks::hook(move |call, paths| {
        alive.spend()?;
        // The gap between a check and a rename is where the most can go wrong.
        let is_gap = matches!(call, "rename" | "exchange");
        if edits_left > 0 && random.random_bool(if is_gap { 0.3 } else { 0.03 }) {
            edits_left -= 1;
            counted.edits_in_a_round.fetch_add(1, SeqCst);
            let users = &mut users.lock().unwrap();
            let named = paths
                .iter()
                .map(|path| path.to_string())
                .find(|path| !path.contains(".ghostor") && path != ".");
            let path = named.map_or_else(|| users.any_path(&top), |path| top.join(path));
            users.edit(&top, &path, is_gap);
        }
        Ok(())
    });
    let quirks = Quirks { hook: hook.hook, ..device.quirks.clone() };
    let (loses_reply, round) = (store.loses_reply, Device { store, quirks, ..device.clone() });
    let result = round.try_sync().await;
    // Nothing of this round may go on beside the next edit.
    let was_killed = life.0.swap(0, SeqCst) < 0;
    drop(round.quirks.hook.as_ref().map(|hook| hook.lock()));
    counts.rounds.fetch_add(1, SeqCst);
    counts.kills.fetch_add(was_killed.into(), SeqCst);
    match result {
        Ok(report) => _ = counts.conflicts.fetch_add(report.conflicts.len() as u64, SeqCst),
        Err(error) => assert!(was_killed || loses_reply, "{error}"),
    }
}

async fn contents_in_snapshots(folder: &Folder) -> BTreeSet<Vec<u8>> {
    let mut contents = BTreeSet::new();
    for snapshot in folder.log(&FolderPath::TOP).await.unwrap() {
        let view = folder.view(Some(snapshot.id)).await.unwrap();
        let mut listing = view.list(&FolderPath::TOP, true).await.unwrap();
        while let Some(entry) = listing.next().await.unwrap() {
            if let Kind::File { .. } = entry.kind {
                let (mut reader, mut content) =
                    (view.read(&entry.path, None).await.unwrap(), Vec::new());
                while let Some(bytes) = reader.next().await.unwrap() {
                    content.extend(bytes);
                }
                contents.insert(content);
            }
        }
    }
    contents
}

async fn run(seed: u64, counts: &Arc<Counts>) {
    let (world, mut random) = (World::new(), SmallRng::seed_from_u64(seed));
    let mut devices = ["one", "two", "three"].map(|name| world.device(name));
    devices.iter_mut().for_each(|device| device.options.allows_mass_delete = true);
    devices[2].quirks.cannot_exchange = true;
    let users = Users {
        random: SmallRng::seed_from_u64(random.random()),
        written: 0,
        wanted: BTreeSet::new(),
    };
    let users = Arc::new(Mutex::new(users));
    for _ in 0..STEPS {
        let turn = random.random_range(0..devices.len());
        let (device, rival) = (&devices[turn], &devices[(turn + 1) % devices.len()]);
        if random.random_bool(0.35) {
            troubled_round(device, rival, &users, counts).await;
            continue;
        }
        counts.edits.fetch_add(1, SeqCst);
        let users = &mut users.lock().unwrap();
        let path = users.any_path(&device.top);
        users.edit(&device.top, &path, true);
    }
    converge(&devices).await;

    let found = found_under(&devices[0].top);
    let paths = Vec::from_iter(found.keys().map(|path| path.to_str().unwrap().to_owned()));
    assert_eq!(world.paths().await, paths, "the folder is as the directories are");
    let mut missing = std::mem::take(&mut users.lock().unwrap().wanted);
    for file in found.values() {
        if let Found::File(content, ..) = file {
            missing.remove(content);
        }
    }
    if !missing.is_empty() {
        let is_lost = !missing.is_subset(&contents_in_snapshots(&world.folder).await);
        panic!(
            "a content that nobody deleted is {}",
            if is_lost { "lost" } else { "only in a snapshot" }
        );
    }
}

#[test]
fn three_devices_end_the_same_and_nothing_is_lost() {
    let seeds = std::env::var("GHOSTOR_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let (next, end) = (AtomicU64::new(first.parse().unwrap()), end.parse::<u64>().unwrap());
    let (counts, failed) = (Arc::<Counts>::default(), Mutex::new(Vec::new()));
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        while let Some(seed) = Some(next.fetch_add(1, SeqCst)).filter(|seed| *seed < end) {
            let one = std::panic::AssertUnwindSafe(|| runtime.block_on(run(seed, &counts)));
            if std::panic::catch_unwind(one).is_err() {
                failed.lock().unwrap().push(seed);
            }
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(work))));
    println!("{counts:?}");
    assert_eq!(failed.into_inner().unwrap(), [0; 0], "these seeds fail");
}
