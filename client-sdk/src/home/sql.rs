//! Running statements, and turning values into columns and back.

use std::time::{SystemTime, UNIX_EPOCH};

use ghostor_proto::crypto::VerifyingKey;
use ghostor_proto::{Epoch, Format, ObjectId};
use rusqlite::types::Type;
use rusqlite::{Connection, Row};

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// SQLite's integers are signed. Only a lying server names a number that does not fit.
pub fn int(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

pub fn object_at(row: &Row, column: usize) -> rusqlite::Result<Option<ObjectId>> {
    Ok(row.get::<_, Option<[u8; 32]>>(column)?.map(|bytes| VerifyingKey(bytes).into()))
}

pub fn epoch_at(row: &Row, column: usize) -> rusqlite::Result<Option<Epoch>> {
    Ok(row.get::<_, Option<u64>>(column)?.map(Epoch))
}

pub fn name_at(row: &Row, column: usize) -> rusqlite::Result<Option<String>> {
    let bytes: Option<Vec<u8>> = row.get(column)?;
    Ok(bytes.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

pub fn decoded_at<T: Format>(row: &Row, column: usize) -> rusqlite::Result<Option<T>> {
    let failed =
        |error| rusqlite::Error::FromSqlConversionFailure(column, Type::Blob, Box::new(error));
    let bytes: Option<Vec<u8>> = row.get(column)?;
    bytes.map(|bytes| T::decode(&bytes).map_err(failed)).transpose()
}

/// For a column that the schema says is not NULL.
pub fn required<T>(value: rusqlite::Result<Option<T>>) -> rusqlite::Result<T> {
    value?.ok_or(rusqlite::Error::InvalidColumnName("a required value is missing".into()))
}

pub fn rows<T>(
    db: &Connection,
    sql: &str,
    parameters: impl rusqlite::Params,
    read: impl FnMut(&Row) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    db.prepare_cached(sql)?.query_map(parameters, read)?.collect()
}

pub fn run(
    db: &Connection,
    sql: &str,
    parameters: impl rusqlite::Params,
) -> rusqlite::Result<usize> {
    db.prepare_cached(sql)?.execute(parameters)
}
