//! Two devices with one phrase write, share, revoke, migrate between two servers, export, back up
//! and restore, in bad weather. After each step the servers are looked at in calm.
//!
//! An acknowledged write may give way only to a change that was made in knowledge of it, and a
//! revocation holds wherever the device that made it goes.

mod estate;
mod record;

use std::collections::BTreeSet;
use std::path::PathBuf;

use ghostor_sdk::{Access, Difference, Error, Migrated, User};
use ghostor_verifier::{Verdict, Verifier};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::clients::killed_after;
use super::{Tally, Weather};
use estate::{Duties, Estate, NAMES, Witnesses, number_in};
use record::{Key, Record};

const STEPS: u32 = 16;

struct Device {
    home: PathBuf,
    duties: Duties,
    backup: Option<(PathBuf, Duties)>,
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Put(u32),
    Delete,
    Share,
    Revoke,
}

struct Run {
    estate: Estate,
    witnesses: Witnesses,
    devices: [Device; 2],
    record: Record,
    random: SmallRng,
    tally: Tally,
}

pub async fn run(seed: u64) -> Tally {
    let (estate, witnesses) = Estate::new().await;
    let device = |name| Device { home: estate.path(name), duties: Duties::default(), backup: None };
    let (devices, random) = (["device-0", "device-1"].map(device), SmallRng::seed_from_u64(seed));
    let (record, tally) = Default::default();
    let mut run = Run { estate, witnesses, devices, record, random, tally };
    for name in NAMES {
        let write = Change::Put(run.record.next_number());
        run.change(0, name, write).await;
        run.change(1, name, Change::Share).await;
    }
    for _ in 0..STEPS {
        let (device, name) = (run.random.random_range(0..2), NAMES[run.random.random_range(0..2)]);
        match run.random.random_range(0..20) {
            0..10 => {
                let change = run.some_change();
                run.change(device, name, change).await;
            }
            10..16 => Box::pin(run.migrate(device, name)).await,
            16 => run.export(device).await,
            _ => run.back_up_or_restore(device).await,
        }
    }
    run.verify().await;
    run.count("runs");
    run.tally
}

impl Run {
    fn count(&mut self, what: &str) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    fn some_change(&mut self) -> Change {
        match self.random.random_range(0..10) {
            0..5 => Change::Put(self.record.next_number()),
            5 => Change::Delete,
            6..8 => Change::Share,
            _ => Change::Revoke,
        }
    }

    async fn open(&mut self, device: usize) -> User {
        self.estate.open(&self.devices[device].home, self.random.random_ratio(5, 6)).await
    }

    /// Returns `None` if the call failed, or its process died.
    async fn in_a_storm<T>(
        &mut self,
        longest: u32,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Option<T> {
        let skies = self.estate.rigs.clone().map(|rig| (Weather::new(self.random.random()), rig));
        let dies = self.random.random_ratio(1, 8);
        let polls = if dies { self.random.random_range(1..longest) } else { u32::MAX };
        skies.iter().for_each(|(weather, rig)| weather.storm(rig, true));
        let result = killed_after(polls, Box::pin(call)).await;
        for (weather, rig) in skies {
            weather.calm(&rig).await;
            super::add_up(&mut self.tally, weather.tally());
        }
        match &result {
            None => self.count("client crashes"),
            Some(Err(error @ (Error::BadReply(_) | Error::Contradiction(_)))) => panic!("{error}"),
            Some(_) => {}
        }
        result?.ok()
    }

    async fn change(&mut self, device: usize, name: &'static str, change: Change) {
        let (user, bob) = (self.open(device).await, self.witnesses.bob());
        let key = (self.estate.server_of(&user), name);
        let is_acknowledged = self.in_a_storm(20, make(change, &user, name, bob)).await.is_some();
        self.note(device, key, change, is_acknowledged).await;
    }

    async fn note(&mut self, device: usize, key: Key, change: Change, is_acknowledged: bool) {
        let (name, was) = (key.1, self.record.at(key).1);
        let wrote = match change {
            Change::Put(number) => Some(Some(number)),
            Change::Delete => Some(None),
            Change::Share | Change::Revoke => None,
        };
        if matches!(change, Change::Share) {
            self.record.may_be_shared(name);
        }
        let seen = self.witnesses.look_at(key).await;
        self.record.called(key, wrote, seen);
        if !is_acknowledged {
            return;
        }
        assert!(wrote.is_none_or(|content| content == seen.content), "{change:?} is lost");
        let duties = &mut self.devices[device].duties;
        duties.names.insert(name);
        if matches!((change, was.bob_reads), (Change::Revoke, _) | (Change::Delete, true)) {
            duties.revocations.insert((name, self.record.shares(name)));
            self.record.bar(key);
            self.count("revocations");
        }
    }

    /// Now and then, another process changes `busy` through the same home meanwhile.
    async fn migrate(&mut self, device: usize, busy: &'static str) {
        let (user, bob) = (self.open(device).await, self.witnesses.bob());
        let (from, home) = (self.estate.server_of(&user), self.devices[device].home.clone());
        let (address, options) =
            (self.estate.address(1 - from), self.estate.options(self.random.random_ratio(5, 6)));
        let rival = self.random.random_ratio(1, 4).then(|| self.some_change());
        let (mut is_acknowledged, mut named) = (false, BTreeSet::new());
        let delay = self.random.random_range(0..2000);
        let meanwhile = async {
            let (user, Some(change)) = (user, rival) else { return };
            for _ in 0..delay {
                tokio::task::yield_now().await;
            }
            is_acknowledged = make(change, &user, busy, bob).await.is_ok();
        };
        let note = |outcome: Migrated| {
            let is_about_content =
                |one: &Difference| !matches!(one, Difference::Access(_) | Difference::CutOff(_));
            if !matches!(&outcome, Migrated::Moved(moved) if !moved.differences.iter().any(is_about_content))
            {
                named.insert(outcome.name().to_owned());
            }
        };
        let both = async {
            tokio::join!(meanwhile, User::migrate_with(home, &address, None, options, note)).1
        };
        let has_moved = self.in_a_storm(300, both).await.is_some();

        for name in NAMES {
            let (source, target) = ((from, name), (1 - from, name));
            let mut sources = vec![self.record.at(source)];
            match rival.filter(|_| name == busy) {
                Some(change) => self.note(device, source, change, is_acknowledged).await,
                None => self.record.called(source, None, self.witnesses.look_at(source).await),
            }
            let (number, left) = self.record.at(source);
            sources.insert(0, (number, left));
            let seen = self.witnesses.look_at(target).await;
            self.record.migrated(target, &sources, seen);
            if named.contains(name) {
                sources.iter().for_each(|(number, _)| self.record.tell(target, *number));
                self.count("differences named");
            }
            let duties = self.devices[device].duties.clone();
            // A change that got no answer may take effect after it was looked for.
            let is_settled = rival.is_none() || is_acknowledged || name != busy;
            if has_moved && is_settled && duties.names.contains(name) && number != 0 {
                assert!(
                    seen.content == left.content || named.contains(name),
                    "{name} was left out"
                );
            }
            if has_moved && duties.revocations.contains(&(name, self.record.shares(name))) {
                self.record.bar(target);
            }
        }
        self.count(if has_moved { "migrations" } else { "migrations that broke off" });
    }

    async fn export(&mut self, device: usize) {
        let (user, folder) =
            (self.open(device).await, self.estate.path(format!("export-{device}")));
        let (server, mut files) = (self.estate.server_of(&user), Vec::new());
        if self.in_a_storm(40, user.export(folder, |file| files.push(file))).await.is_none() {
            return;
        }
        for name in NAMES {
            let content = self.record.at((server, name)).1.content;
            match files.iter().find(|exported| exported.name == name).map(|exported| &exported.file)
            {
                Some(Ok(file)) => {
                    assert_eq!(Some(number_in(&std::fs::read(file).unwrap())), content)
                }
                Some(Err(error)) => assert!(!matches!(error, Error::Io(_)), "{error}"),
                None => {}
            }
        }
        assert!(files.len() >= user.list("").await.unwrap().len());
        self.count("exports");
    }

    async fn back_up_or_restore(&mut self, device: usize) {
        let place = self.estate.path(self.record.next_number().to_string());
        match self.devices[device].backup.take() {
            Some((file, duties)) => {
                User::restore(&place, file, &self.witnesses.phrase()).await.unwrap();
                self.devices[device] = Device { home: place, duties, backup: None };
                self.count("restores");
            }
            None => {
                self.open(device).await.backup(&place).await.unwrap();
                self.devices[device].backup = Some((place, self.devices[device].duties.clone()));
            }
        }
    }

    async fn verify(&mut self) {
        for (server, rig) in self.estate.rigs.iter().enumerate() {
            for key in NAMES.map(|name| (server, name)) {
                self.record.called(key, None, self.witnesses.look_at(key).await);
            }
            rig.close_epoch().await;
        }
        for device in &self.devices {
            let verifier = Verifier::open_with(&device.home, self.estate.options(true)).await;
            let report = verifier.unwrap().verify().await.unwrap();
            assert!(report.verdict == Verdict::Verified && report.alarms.is_empty(), "{report:#?}");
        }
    }
}

async fn make(
    change: Change,
    user: &User,
    name: &str,
    bob: ghostor_sdk::UserId,
) -> Result<(), Error> {
    match change {
        Change::Put(number) => user.put(name, number.to_string()).await.map(drop),
        Change::Delete => user.delete(name).await.map(drop),
        Change::Share => user.share(name, &bob, Access::Read).await.map(drop),
        Change::Revoke => user.revoke(name, &bob).await.map(drop),
    }
}
