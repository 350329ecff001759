//! How the backlog is written to the spool, and read back after a crash.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::{FolderPath, Node};
use ghostor_proto::Format;

use super::{Birth, Pending};
use crate::entry::{Entry, Shape};
use crate::rope::Patch;
use crate::spool::{Record, Sheet, Spool};

#[derive(BorshSerialize, BorshDeserialize)]
enum Note {
    Everything(Vec<Noted>),
    Changes(Vec<Noted>),
    Sending(Vec<(Vec<u8>, Shape)>),
}

ghostor_proto::formats!(Note = "mount-note");

#[derive(BorshSerialize, BorshDeserialize)]
struct Noted {
    path: Vec<u8>,
    base: Shape,
    unconfirmed: Vec<Shape>,
    is_implied: bool,
    /// A file's has what is stored, and `size` and `patches` the rest.
    node: Option<Node>,
    size: u64,
    /// Whether the patches go on top of those that the path had. That keeps a note as small as its write.
    is_addition: bool,
    patches: Vec<NotedPatch>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct NotedPatch {
    start: u64,
    len: u64,
    /// The sheet, the record's place and length, and how far into it the patch begins.
    source: Option<(u64, u64, u32, u32)>,
}

pub fn everything(all: &[(FolderPath, Pending)]) -> Vec<u8> {
    Note::Everything(all.iter().filter_map(|(path, pending)| noted(path, pending, None)).collect())
        .encode()
}

/// Each with what its path had before.
pub fn changes<'a>(
    all: impl Iterator<Item = (&'a FolderPath, &'a Pending, Option<Pending>)>,
) -> Vec<u8> {
    Note::Changes(all.filter_map(|(path, pending, before)| noted(path, pending, before)).collect())
        .encode()
}

pub fn sending(all: &[(FolderPath, Shape)]) -> Vec<u8> {
    Note::Sending(all.iter().map(|(path, shape)| (path.as_bytes().to_vec(), *shape)).collect())
        .encode()
}

fn noted(path: &FolderPath, pending: &Pending, before: Option<Pending>) -> Option<Noted> {
    let rope = |pending: &Pending| Some(pending.now.as_ref()?.file()?.rope.clone());
    let (now, before) =
        (rope(pending), before.filter(|b| b.birth == Birth::Complete).as_ref().and_then(rope));
    let both = now.as_ref().zip(before).filter(|(now, before)| now.stored == before.stored);
    let added = both.and_then(|(now, before)| now.since(before.moment));
    let patch = |(&start, Patch { len, source, .. }): (&u64, &Patch)| {
        let source = source
            .as_ref()
            .map(|(record, skip)| (record.sheet.number, record.place, record.len, *skip));
        NotedPatch { start, len: *len, source }
    };
    (pending.birth != Birth::Open).then(|| Noted {
        path: path.as_bytes().into(),
        base: pending.base,
        unconfirmed: pending.unconfirmed.clone(),
        is_implied: pending.birth == Birth::Implied,
        node: pending.now.as_ref().map(Entry::node),
        size: now.as_ref().map_or(0, |rope| rope.size),
        is_addition: added.is_some(),
        patches: match added {
            Some(added) => added.map(patch).collect(),
            None => now.iter().flat_map(|rope| rope.patches.iter()).map(patch).collect(),
        },
    })
}

pub fn replay(spool: &Spool, is_thorough: bool) -> io::Result<BTreeMap<FolderPath, Pending>> {
    let (sheets, mut notes) = (spool.sheets(), Vec::new());
    // Backwards, since all before the last note of everything is only content.
    for sheet in sheets.iter().rev() {
        let decoded = sheet.notes(is_thorough)?.into_iter().map(|note| Note::decode(&note));
        notes.extend(decoded.rev().collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?);
        if let Some(last) = notes.iter().position(|note| matches!(note, Note::Everything(_))) {
            notes.truncate(last + 1);
            break;
        }
    }
    let sheets = HashMap::from_iter(sheets.into_iter().map(|sheet| (sheet.number, sheet)));
    let mut all = BTreeMap::<FolderPath, Pending>::new();
    for note in notes.into_iter().rev() {
        match note {
            Note::Everything(changes) | Note::Changes(changes) => {
                for noted in changes {
                    let path = FolderPath::parse(&noted.path).map_err(io::Error::other)?;
                    let before = all.remove(&path).and_then(|pending| pending.now);
                    all.insert(path, restored(noted, before, &sheets)?);
                }
            }
            Note::Sending(shapes) => {
                for (path, shape) in shapes {
                    let pending = FolderPath::parse(path).ok().and_then(|path| all.get_mut(&path));
                    pending.into_iter().for_each(|pending| pending.announce(shape));
                }
            }
        }
    }
    Ok(all)
}

fn restored(
    noted: Noted,
    before: Option<Entry>,
    sheets: &HashMap<u64, Arc<Sheet>>,
) -> io::Result<Pending> {
    let mut now = noted.node.map(Entry::of);
    if let Some(Entry::File(file)) = &mut now {
        if let (Some(Entry::File(before)), true) = (before, noted.is_addition) {
            file.rope = before.rope;
        }
        if noted.size < file.rope.size {
            file.rope.resize(noted.size);
        }
        for NotedPatch { start, len, source } in noted.patches {
            let record = |(number, place, len, skip)| match sheets.get(&number) {
                Some(sheet) => Ok((Record { sheet: sheet.clone(), place, len }, skip)),
                None => Err(io::Error::other(format!(
                    "{number}.spool is missing, with changes that were not sent"
                ))),
            };
            file.rope.patch(start, len, source.map(record).transpose()?);
        }
        file.dress(None, None);
    }
    let birth = if noted.is_implied { Birth::Implied } else { Birth::Complete };
    Ok(Pending { unconfirmed: noted.unconfirmed, ..Pending::new(noted.base, now, birth) })
}
