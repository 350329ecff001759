//! Where each row lives: one letter, then fixed-length fields, with numbers big-endian to sort.

use std::marker::PhantomData;
use std::ops::Range;

use ghostor_proto::changes::Page;
use ghostor_proto::crypto::{VerifyingKey, random};
use ghostor_proto::segment::SegmentName;
use ghostor_proto::wire::UploadId;
use ghostor_proto::{
    Entry, Epoch, Hash, Head, Name, ObjectId, Request, Seq, ServerId, Version, map,
};

use super::rows::*;
use crate::error::StoreError;

/// A key that knows the type of its value.
#[derive(Debug)]
pub struct Key<T> {
    pub bytes: Vec<u8>,
    value: PhantomData<fn() -> T>,
}

impl<T> Clone for Key<T> {
    fn clone(&self) -> Self {
        Self::new(self.bytes.clone())
    }
}

impl<T> Key<T> {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, value: PhantomData }
    }

    /// The least key after this one, to go on with a scan.
    pub fn successor(&self) -> Self {
        Self::new(after(&self.bytes))
    }
}

pub fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

fn key<T>(table: u8, fields: &[&[u8]]) -> Key<T> {
    Key::new([&[table][..], &fields.concat()].concat())
}

fn table<T>(table: u8) -> Range<Key<T>> {
    key(table, &[])..key(table + 1, &[])
}

pub fn everything() -> Range<Vec<u8>> {
    vec![]..vec![u8::MAX]
}

/// The tables of tips, mapped heads and headers, whose keys start with an object that has a chain.
pub const OBJECT_TABLES: [u8; 3] = *b"ohH";

pub fn objects_after(table: u8, object: Option<ObjectId>) -> Range<Vec<u8>> {
    let past = |object: ObjectId| [&[table][..], object.as_bytes(), &[u8::MAX; 9]].concat();
    object.map_or(vec![table], past)..vec![table + 1]
}

pub fn object_at_start(key: &[u8]) -> Result<ObjectId, StoreError> {
    object_in(key.get(1..).and_then(<[u8]>::first_chunk))
}

pub fn object_at_end<T>(key: &Key<T>) -> Result<ObjectId, StoreError> {
    object_in(key.bytes.last_chunk())
}

fn object_in(bytes: Option<&[u8; 32]>) -> Result<ObjectId, StoreError> {
    bytes.map(|bytes| VerifyingKey(*bytes).into()).ok_or_else(|| StoreError::new("a key is short"))
}

/// The tables whose keys start with an object.
const BY_OBJECT: &[u8] = b"oehHMCaPlFSBD";

/// What to lock for a row: its object, which takes fewer locks, or else the row itself. All
/// processes on a database must agree on this, so a change for a table that is in use needs a new
/// version of the schema.
pub fn locked_as(key: &[u8]) -> &[u8] {
    let is_objects = key.first().is_some_and(|table| BY_OBJECT.contains(table));
    key.get(1..33).filter(|_| is_objects).unwrap_or(key)
}

/// What a job is likely to read after this row: the last row with each of some prefixes. Each comes
/// with the prefix of a row that is written with it, and so shows whether it is known already.
pub fn read_after(key: &[u8]) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let tables: &[&[u8; 2]] = if is_tip(key) { &[b"ee", b"HH", b"MM", b"CM", b"aa"] } else { &[] };
    let prefix = |table: &u8| [&[*table], &key[1..]].concat();
    tables.iter().map(move |[wanted, like]| (prefix(wanted), prefix(like)))
}

/// Whether this is the calendar, the floor of history or the keeper's beat, which whole classes of
/// jobs read.
pub fn is_read_by_many(key: &[u8]) -> bool {
    matches!(key, b"c" | b"f" | b"K")
}

/// Whether this is a request's position, a touched head or garbage, which every call writes and no
/// later one is likely to read.
pub fn is_seldom_read(key: &[u8]) -> bool {
    matches!(key.first(), Some(b'r' | b't' | b'g'))
}

/// Whether a row is about the processes on these records or where they are, and so stays behind
/// when they are copied.
pub fn stays_behind(key: &[u8]) -> bool {
    matches!(key.first(), Some(b'K' | b'Z' | b'm' | b'w'))
}

fn be(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

pub fn calendar() -> Key<Calendar> {
    key(b'c', &[])
}

pub fn marks() -> Key<Marks> {
    key(b'm', &[])
}

pub fn keeper() -> Key<Keeper> {
    key(b'K', &[])
}

pub fn pauses() -> Key<Pauses> {
    key(b'Z', &[])
}

/// A proof of work that has been used, by the period of its challenge.
pub fn used_work(period: u64, solution: Hash) -> Key<UsedWork> {
    key(b'w', &[&be(period), &solution.0])
}

pub fn used_work_before(period: u64) -> Range<Key<UsedWork>> {
    key(b'w', &[])..key(b'w', &[&be(period)])
}

pub fn work_stock() -> Key<WorkStock> {
    key(b'W', &[])
}

pub fn retained() -> Key<Retained> {
    key(b'f', &[])
}

pub fn sealed(epoch: Epoch) -> Key<Sealed> {
    key(b'k', &[&be(epoch.0)])
}

pub fn sealed_in(epochs: Range<Epoch>) -> Range<Key<Sealed>> {
    sealed(epochs.start)..sealed(epochs.end)
}

pub fn change_page(epoch: Epoch, number: u32) -> Key<Page> {
    key(b'L', &[&be(epoch.0), &number.to_be_bytes()])
}

pub fn change_pages_in(epoch: Epoch) -> Range<Key<Page>> {
    change_page(epoch, 0)..change_page(epoch.next(), 0)
}

pub fn map_node(node: &[u8]) -> Key<MapNode> {
    key(b'n', &[node])
}

/// The nodes that one slice of an epoch's update replaced.
pub fn stale_nodes(epoch: Epoch, slice: u64) -> Key<StaleNodes> {
    key(b'x', &[&be(epoch.0), &be(slice)])
}

pub fn stale_nodes_in(epoch: Epoch) -> Range<Key<StaleNodes>> {
    stale_nodes(epoch, 0)..stale_nodes(epoch.next(), 0)
}

/// The head that an object has reached in an epoch. It stays until that epoch is pruned.
/// They are in the map's order, so that each slice of an epoch changes one stretch of the tree.
pub fn touched(server: ServerId, epoch: Epoch, object: ObjectId) -> Key<Head> {
    key(b't', &[&be(epoch.0), &map::place(server, object), object.as_bytes()])
}

pub fn touched_in(epochs: Range<Epoch>) -> Range<Key<Head>> {
    key(b't', &[&be(epochs.start.0)])..key(b't', &[&be(epochs.end.0)])
}

/// An object's head in the map, for each sealed epoch that touched it, the newest first.
pub fn mapped(object: ObjectId, epoch: Epoch) -> Key<Head> {
    key(b'h', &[object.as_bytes(), &be(!epoch.0)])
}

pub fn mapped_by(object: ObjectId, epoch: Epoch) -> Range<Key<Head>> {
    mapped(object, epoch)..mapped(object, Epoch(0)).successor()
}

pub fn tip(object: ObjectId) -> Key<Tip> {
    key(b'o', &[object.as_bytes()])
}

pub fn is_tip(key: &[u8]) -> bool {
    key.starts_with(b"o")
}

pub fn entry(object: ObjectId, seq: Seq) -> Key<StoredEntry> {
    key(b'e', &[object.as_bytes(), &be(seq.0)])
}

/// Where a request stands in its object's chain.
pub fn request(epoch: Epoch, request: Hash) -> Key<Position> {
    key(b'r', &[&be(epoch.0), &request.0])
}

pub fn requests_in(epoch: Epoch) -> Range<Key<Position>> {
    key(b'r', &[&be(epoch.0)])..key(b'r', &[&be(epoch.next().0)])
}

/// Exists while `prepare` is open under the epoch and header that `request` names.
pub fn prepare(request: &Request, prepare: Head) -> Key<OpenPrepare> {
    let (epoch, object) = (be(request.epoch.0), request.object);
    let generation = be(request.header.map_or(0, |header| header.generation));
    key(b'p', &[&epoch, object.as_bytes(), &generation, &be(prepare.seq.0), &prepare.hash.0])
}

pub fn prepares_before(epoch: Epoch) -> Range<Key<OpenPrepare>> {
    key(b'p', &[])..key(b'p', &[&be(epoch.0)])
}

pub fn lease(object: ObjectId) -> Key<Lease> {
    key(b'l', &[object.as_bytes()])
}

pub fn header(object: ObjectId) -> Key<StoredHeader> {
    key(b'H', &[object.as_bytes()])
}

/// Every new manifest comes with a new version or a new header.
pub fn manifest(object: ObjectId, version: Version, generation: u64) -> Key<StoredManifest> {
    key(b'M', &[object.as_bytes(), &be(version.0), &be(generation)])
}

pub fn manifest_after(entry: &Entry) -> Key<StoredManifest> {
    manifest(entry.object(), entry.state.version, entry.state.header.id.generation)
}

pub fn content(object: ObjectId, version: Version) -> Key<Content> {
    key(b'C', &[object.as_bytes(), &be(version.0)])
}

pub fn all_content() -> Range<Key<Content>> {
    table(b'C')
}

pub fn account(object: ObjectId) -> Key<Account> {
    key(b'a', &[object.as_bytes()])
}

pub fn staged_part(object: ObjectId, upload: UploadId, index: u64) -> Key<Part> {
    key(b'P', &[object.as_bytes(), &upload.0, &be(index)])
}

pub fn all_staged_parts() -> Range<Key<Part>> {
    table(b'P')
}

pub fn folder(object: ObjectId) -> Key<Folder> {
    key(b'F', &[object.as_bytes()])
}

fn in_folder<T>(table: u8, folder: FolderId, rest: &[u8]) -> Key<T> {
    key(table, &[folder.object.as_bytes(), &be(folder.born.0), rest])
}

fn all_in_folder<T>(table: u8, folder: FolderId) -> Range<Key<T>> {
    in_folder(table, folder, &[])..in_folder(table, folder, &[u8::MAX; 33])
}

pub fn segment(folder: FolderId, name: SegmentName) -> Key<Segment> {
    in_folder(b'S', folder, &name.0)
}

pub fn segments_of(folder: FolderId) -> Range<Key<Segment>> {
    all_in_folder(b'S', folder)
}

pub fn segment_name(key: &Key<Segment>) -> Result<SegmentName, StoreError> {
    key.bytes
        .last_chunk()
        .copied()
        .map(SegmentName)
        .ok_or_else(|| StoreError::new("a key is short"))
}

pub fn segment_body(folder: FolderId, name: SegmentName) -> Key<Content> {
    in_folder(b'B', folder, &name.0)
}

pub fn all_segment_bodies() -> Range<Key<Content>> {
    table(b'B')
}

pub fn dropped(folder: FolderId, index: u64) -> Key<Dropped> {
    in_folder(b'D', folder, &be(index))
}

pub fn dropped_of(folder: FolderId) -> Range<Key<Dropped>> {
    all_in_folder(b'D', folder)
}

pub fn spent(token: Hash) -> Key<SpentOn> {
    key(b's', &[&token.0])
}

pub fn paid(order: Hash) -> Key<PaidOrder> {
    key(b'O', &[&order.0])
}

pub fn voucher(code: Hash) -> Key<MintedVoucher> {
    key(b'V', &[&code.0])
}

pub fn allowance(code: Hash) -> Key<Allowance> {
    key(b'A', &[&code.0])
}

pub fn enrolled(name: &Name) -> Key<Enrolled> {
    key(b'E', &[name.as_str().as_bytes()])
}

pub fn all_enrolled() -> Range<Key<Enrolled>> {
    table(b'E')
}

pub fn uncollected(order: Hash) -> Key<Uncollected> {
    key(b'U', &[&order.0])
}

pub fn all_uncollected() -> Range<Key<Uncollected>> {
    table(b'U')
}

/// A new key each time.
pub fn garbage(due: u64) -> Key<Garbage> {
    key(b'g', &[&be(due), &random::<12>()])
}

pub fn all_garbage() -> Range<Key<Garbage>> {
    table(b'g')
}

pub fn garbage_due(from: u64, through: u64) -> Range<Key<Garbage>> {
    key(b'g', &[&be(from)])..key(b'g', &[&be(through.saturating_add(1))])
}
