//! What has been on each server, and what may therefore take its place.

use std::collections::{BTreeMap, BTreeSet};

/// A server and a name.
pub type Key = (usize, &'static str);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Seen {
    /// The number of the write.
    pub content: Option<u32>,
    pub bob_reads: bool,
}

/// Writes and deletions are numbered. 0 is "never there".
#[derive(Default)]
pub struct Record {
    last_number: u32,
    now: BTreeMap<Key, (u32, Seen)>,
    /// What each write or deletion knowingly replaced.
    replaced: BTreeMap<u32, BTreeSet<u32>>,
    /// What the user was told that this object stands against. Its next write replaces that too.
    told: BTreeMap<Key, BTreeSet<u32>>,
    shares: BTreeMap<&'static str, u32>,
    /// Where Bob must not read, until the name is shared again.
    barred: BTreeSet<Key>,
}

impl Record {
    pub fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    pub fn at(&self, key: Key) -> (u32, Seen) {
        self.now.get(&key).copied().unwrap_or_default()
    }

    pub fn may_be_shared(&mut self, name: &'static str) {
        *self.shares.entry(name).or_default() += 1;
        self.barred.retain(|(_, barred)| *barred != name);
    }

    pub fn shares(&self, name: &str) -> u32 {
        self.shares.get(name).copied().unwrap_or_default()
    }

    pub fn bar(&mut self, key: Key) {
        self.barred.insert(key);
        self.require_barred(key);
    }

    /// After a call that may have written `wrote` there; `Some(None)` is a deletion.
    pub fn called(&mut self, key: Key, wrote: Option<Option<u32>>, seen: Seen) {
        let (before, was) = self.at(key);
        let mut number = before;
        if seen.content != was.content {
            assert_eq!(Some(seen.content), wrote, "{key:?} has changed by itself");
            number = seen.content.unwrap_or_else(|| self.next_number());
            let direct = self.told.get(&key).into_iter().flatten().chain([&before]);
            let earlier = direct.clone().filter_map(|number| self.replaced.get(number)).flatten();
            let all = direct.chain(earlier).copied().collect();
            self.replaced.insert(number, all);
        }
        self.set(key, number, seen);
    }

    /// After a migration to `key`, from a server that meanwhile held each of `sources`.
    pub fn migrated(&mut self, key: Key, sources: &[(u32, Seen)], seen: Seen) {
        let (before, was) = self.at(key);
        let mut number = before;
        if seen.content != was.content {
            let replaces = |number: &u32| {
                before == 0 || self.replaced.get(number).is_some_and(|all| all.contains(&before))
            };
            let sources = sources.iter().filter(|(_, source)| source.content == seen.content);
            let source = sources.map(|(number, _)| *number).find(replaces);
            number = source.unwrap_or_else(|| panic!("change {before} is lost from {key:?}"));
        }
        self.set(key, number, seen);
        // Two deletions are as good as one.
        for (source, _) in sources.iter().filter(|(_, source)| source.content.is_none()) {
            if seen.content.is_none() {
                self.tell(key, *source);
                self.tell((1 - key.0, key.1), number);
            }
        }
    }

    pub fn tell(&mut self, key: Key, of: u32) {
        self.told.entry(key).or_default().insert(of);
    }

    fn set(&mut self, key: Key, number: u32, seen: Seen) {
        self.now.insert(key, (number, seen));
        self.require_barred(key);
    }

    fn require_barred(&self, key: Key) {
        let reads = self.at(key).1.bob_reads;
        assert!(!(reads && self.barred.contains(&key)), "Bob was revoked, and reads {key:?}");
    }
}
