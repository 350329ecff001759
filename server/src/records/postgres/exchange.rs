//! A proposal as the arguments of `ghostor_exchange`, and its answer as a verdict.

use std::collections::{BTreeMap, HashMap};

use deadpool_postgres::ClientWrapper;
use ghostor_proto::Hash;
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::pool::Trouble;
use crate::records::keys;
use crate::records::shared::{Proposal, Stamp, Stamped, Unit, Verdict};

const CALL: &str = "CALL ghostor_exchange($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, \
    $14, $15, NULL, NULL, NULL, NULL)";
/// Every commit shares this lock, so one that takes it alone needs no other.
const WHOLE_TABLE: i64 = i64::MIN;
/// PostgreSQL has room for only some thousands of locks.
const MAX_LOCKS: usize = 384;

pub async fn call(
    connection: &ClientWrapper,
    writer: i64,
    turn: i64,
    proposal: &Proposal,
) -> Result<Verdict, Trouble> {
    let (locks, are_exclusive): (Vec<i64>, Vec<bool>) = locks(&proposal.units).into_iter().unzip();
    let mut reads: (Vec<&[u8]>, Vec<i64>) = Default::default();
    let mut readers: (Vec<i32>, Vec<i32>) = Default::default();
    let mut writes: (Vec<i32>, Vec<&[u8]>, Vec<_>) = Default::default();
    let mut hints: (Vec<i32>, Vec<Vec<u8>>, Vec<i64>) = Default::default();
    let mut places = HashMap::new();
    for (unit, at) in proposal.units.iter().zip(0..) {
        for (key, Stamped { stamp, .. }) in &unit.reads {
            let place = places.entry((key, stamp)).or_insert_with(|| {
                reads.extend([(&key[..], stamp.0)]);
                reads.0.len() as i32
            });
            readers.extend([(at, *place)]);
            for (prefix, like) in keys::read_after(key) {
                let known = unit.reads.iter().find(|(key, _)| key.starts_with(&like));
                hints.extend([(at, prefix, known.map_or(Stamp::ABSENT, |(_, row)| row.stamp).0)]);
            }
        }
        writes.extend(unit.writes.iter().map(|(key, value)| (at, &key[..], value.as_deref())));
    }
    #[rustfmt::skip]
    let arguments: [&(dyn ToSql + Sync); 15] = [
        &writer, &turn, &proposal.stamp.0,
        &locks, &are_exclusive,
        &reads.0, &reads.1, &readers.0, &readers.1,
        &writes.0, &writes.1, &writes.2,
        &hints.0, &hints.1, &hints.2,
    ];
    verdict(&connection.query_one(&connection.prepare_cached(CALL).await?, &arguments).await?)
}

/// Each lock in order, and whether it is exclusive. A unit that writes nothing needs none, since
/// its reads are checked in one snapshot.
fn locks(units: &[Unit]) -> BTreeMap<i64, bool> {
    let mut rows: HashMap<&[u8], bool> = HashMap::new();
    for unit in units.iter().filter(|unit| !unit.writes.is_empty()) {
        let reads = unit.reads.keys().map(|key| (key, false));
        for (key, is_written) in reads.chain(unit.writes.keys().map(|key| (key, true))) {
            *rows.entry(keys::locked_as(key)).or_default() |= is_written;
            if rows.len() > MAX_LOCKS {
                return [(WHOLE_TABLE, true)].into();
            }
        }
    }
    let mut locks = BTreeMap::from_iter((!rows.is_empty()).then_some((WHOLE_TABLE, false)));
    for (name, is_written) in rows {
        let Hash(hash) = Hash::of("row-lock", &[name]);
        let id = i64::from_le_bytes(std::array::from_fn(|at| hash[at]));
        *locks.entry(id).or_default() |= is_written;
    }
    locks
}

fn verdict(row: &Row) -> Result<Verdict, Trouble> {
    let keys: Option<Vec<Vec<u8>>> = row.try_get(1)?;
    let stamps: Option<Vec<i64>> = row.try_get(2)?;
    let values: Option<Vec<Option<&[u8]>>> = row.try_get(3)?;
    let rows = stamps.into_iter().flatten().zip(values.into_iter().flatten());
    let rows =
        rows.map(|(stamp, value)| Stamped { stamp: Stamp(stamp), value: value.map(Into::into) });
    let corrections = Some(keys.into_iter().flatten().zip(rows).collect());
    Ok(Verdict { refused: positions(row.try_get(0)?), corrections })
}

pub fn positions(units: Vec<i32>) -> Vec<usize> {
    units.into_iter().map(|unit| unit as usize).collect()
}
