//! A folder's segments: loose after their upload, held once a COMMIT adds them, and readable for a
//! while after one drops them. No transaction goes through all of a folder's segments.

mod clearing;
mod list;
mod read;
mod upload;

use ghostor_proto::segment::SegmentName;

pub use clearing::{SEGMENTS_PER_STEP, clear_deleted, clear_dropped, expire_loose};
pub(super) use list::follow;

use crate::clock::now;
use crate::records::rows::{FolderId, Garbage, Segment};
use crate::records::{Transaction, keys};

/// Forgets these segments, and leaves their blobs to the collector.
fn remove(txn: &mut Transaction, folder: FolderId, segments: &[(SegmentName, Segment)]) {
    for (name, _) in segments {
        txn.delete(keys::segment(folder, *name));
        txn.delete(keys::segment_body(folder, *name));
    }
    let blobs: Vec<_> = segments.iter().filter_map(|(_, segment)| segment.blob).collect();
    if !blobs.is_empty() {
        txn.put(keys::garbage(now()), &Garbage::Blobs(blobs));
    }
}
