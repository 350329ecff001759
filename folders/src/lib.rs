//! A tree of files in encrypted segments, with snapshots.
