//! Whether a new answer can follow the last entry that the home has seen. The entries in between
//! are unknown, so this asks whether any history at all could join the two.

use std::cmp::Ordering;

use ghostor_proto::{Entry, Format, HeaderId, Outcome, State};

/// `entry` answers a request that was made after `last` had been signed.
pub fn break_between(last: &Entry, entry: &Entry) -> Option<String> {
    let (seen, before, after) = (last.seq, last.state, entry.state);
    let Some(steps @ 1..) = entry.seq.0.checked_sub(seen.0) else {
        return Some(format!(
            "it gave this call entry {} after it had signed entry {seen}",
            entry.seq
        ));
    };
    // A version is the number of the entry that wrote it, so a new one lies past `last`.
    let is_written = (seen.0 + 1..=entry.seq.0).contains(&after.version.0);
    if !is_written && after.version != before.version {
        let (shown, signed) = (after.version, before.version);
        return Some(format!("it showed version {shown} after it had signed version {signed}"));
    }
    if steps == 1 && entry.previous != last.digest() {
        return Some(format!("it went on from another entry {seen} than the one it had signed"));
    }
    let changes = steps - u64::from(entry.outcome != Outcome::Applied);
    break_in_headers(Some(before.header.id), Some(after.header.id)).or_else(|| {
        (!can_become(before, after, changes))
            .then(|| format!("it showed a state that cannot follow its entry {seen}"))
    })
}

pub fn break_in_headers(known: Option<HeaderId>, shown: Option<HeaderId>) -> Option<String> {
    let how = match HeaderId::generation_of(shown).cmp(&HeaderId::generation_of(known)) {
        Ordering::Less if shown.is_none() => "it denied an object that it had signed a receipt for",
        Ordering::Less => "it showed a header that it had signed the replacement of",
        Ordering::Equal if shown != known => "it showed another header in a signed one's place",
        Ordering::Equal | Ordering::Greater => return None,
    };
    Some(how.into())
}

/// Whether at most `changes` applied requests can lead from one state to the other.
fn can_become(before: State, after: State, changes: u64) -> bool {
    let new_headers = after.header.id.generation.saturating_sub(before.header.id.generation);
    let is_live = before.manifest.is_some();
    match (new_headers, after.version == before.version) {
        (0, true) => after == before,
        // Only a CREATE, which brings a header, follows a tombstone or sets the writes back.
        (0, false) => changes > 0 && is_live && after.last_write >= before.last_write,
        (_, true) => {
            let resealed = State { header: after.header, manifest: after.manifest, ..before };
            new_headers <= changes && is_live && after.manifest.is_some() && after == resealed
        }
        (_, false) => new_headers <= changes,
    }
}

#[cfg(test)]
mod tests {
    use ghostor_proto::crypto::SigningKey;
    use ghostor_proto::{Epoch, Hash, HeaderSummary, Operation, Request, Seq, Version};

    use super::*;

    /// A read at `seq` of version 4 under the second header.
    fn read_at(seq: u64) -> Entry {
        let key = SigningKey::new(&borsh::from_slice(&[7; 32]).unwrap());
        let id = HeaderId { generation: 2, digest: Hash::ZERO };
        let request = key.sign(Request {
            server: Hash::ZERO.into(),
            object: key.public().into(),
            epoch: Epoch(1),
            header: Some(id),
            nonce: Hash::ZERO,
            operation: Operation::Get,
        });
        let state = State {
            header: HeaderSummary { id, read_key: key.public(), write_key: key.public() },
            manifest: Some(Hash::ZERO),
            version: Version(4),
            last_write: Seq(3),
            last_unconditional_write: Seq(3),
        };
        let (seq, outcome) = (Seq(seq), Outcome::Read);
        Entry { seq, epoch: Epoch(1), previous: Hash::ZERO, request, outcome, state }
    }

    type Edit = fn(&mut State);

    fn found(seq: u64, edit: Edit) -> Option<String> {
        let mut entry = read_at(seq);
        edit(&mut entry.state);
        break_between(&read_at(6), &entry)
    }

    #[test]
    fn each_way_of_going_back_is_found() {
        let cases: [(u64, Edit, &str); 10] = [
            (6, |_| (), "entry 6 after"),
            (7, |_| (), "another entry 6"),
            (9, |state| state.version = Version(1), "version 1 after"),
            (9, |state| state.version = Version(5), "version 5 after"),
            (9, |state| state.version = Version(10), "version 10 after"),
            (9, |state| state.manifest = Some(Hash([1; 32])), "cannot follow"),
            (9, |state| (state.version.0, state.last_write.0) = (8, 2), "cannot follow"),
            (9, |state| state.header.id.generation = 5, "cannot follow"),
            (9, |state| state.header.id.generation = 1, "replacement"),
            (9, |state| state.header.id.digest = Hash([1; 32]), "another header"),
        ];
        for (seq, edit, cause) in cases {
            let how = found(seq, edit).unwrap_or_default();
            assert!(how.contains(cause), "`{cause}` is not in `{how}`");
        }
    }

    #[test]
    fn what_others_may_have_done_meanwhile_is_no_break() {
        let edits: [Edit; 4] = [
            |_| (),
            |state| (state.version.0, state.last_write.0) = (8, 7),
            |state| (state.header.id.generation, state.manifest) = (4, Some(Hash([1; 32]))),
            |state| (state.header.id.generation, state.version.0, state.last_write.0) = (3, 8, 0),
        ];
        edits.into_iter().for_each(|edit| assert_eq!(found(9, edit), None));
    }
}
