//! A checksum over all rows. sled passes over a segment whose header it cannot read, so it can come
//! back with its last commit and without an earlier one.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::Format;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::error::StoreError;

/// Past the end of every scan.
pub const KEY: &[u8] = b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xffsum";

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Sum {
    /// Of the hashes of all other rows.
    pub total: u128,
    /// The snapshot that sled made when the writer of this opened it. A later one shows that a
    /// release which keeps no sum may have written since.
    pub snapshot: u64,
}

ghostor_proto::formats!(Sum = "row-sum");

impl Sum {
    pub fn stored(rows: &sled::Db) -> Result<Option<Self>, StoreError> {
        rows.get(KEY)?.map(|row| Self::decode(&row)).transpose().map_err(StoreError::new)
    }

    pub fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let of = |value: Option<&[u8]>| value.map_or(0, |value| hash(key, value));
        self.total = self.total.wrapping_sub(of(old)).wrapping_add(of(new));
    }
}

pub fn total_of(rows: &sled::Db) -> Result<u128, StoreError> {
    rows.iter().try_fold(0u128, |total, row| {
        let (key, value) = row?;
        Ok(if key == KEY { total } else { total.wrapping_add(hash(&key, &value)) })
    })
}

fn hash(key: &[u8], value: &[u8]) -> u128 {
    xxh3_128_with_seed(value, xxh3_64(key))
}
