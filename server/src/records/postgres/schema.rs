//! The tables, and what must hold of a database before it is trusted with them.

use tokio_postgres::Client;

use super::pool::Trouble;

/// Version N of the schema is made from version N - 1 by the Nth of these.
const MIGRATIONS: [&str; 1] = [include_str!("1.sql")];
/// An advisory lock, in the two-number space that exchanges do not use. A process that freezes
/// with it loses it.
const ONE_AT_A_TIME: &str = "SET LOCAL idle_in_transaction_session_timeout = '4s';
    SELECT pg_advisory_xact_lock(1735159667, 0)";

pub async fn migrate(client: &mut Client) -> Result<(), Trouble> {
    let transaction = client.transaction().await?;
    transaction.batch_execute(ONE_AT_A_TIME).await?;
    let is_there = "SELECT to_regclass('ghostor_schema') IS NOT NULL";
    if !transaction.query_one(is_there, &[]).await?.try_get::<_, bool>(0)? {
        transaction.batch_execute("CREATE TABLE ghostor_schema (version int PRIMARY KEY)").await?;
    }
    let latest = "SELECT coalesce(max(version), 0) FROM ghostor_schema";
    let found: i32 = transaction.query_one(latest, &[]).await?.try_get(0)?;
    let Some(ahead) = usize::try_from(found).ok().and_then(|done| MIGRATIONS.get(done..)) else {
        return Err(Trouble(format!(
            "its schema has version {found}, which is newer than this program's; upgrade Ghostor"
        )));
    };
    for (migration, version) in ahead.iter().zip(found + 1..) {
        transaction.batch_execute(migration).await?;
        transaction.execute("INSERT INTO ghostor_schema VALUES ($1)", &[&version]).await?;
    }
    Ok(transaction.commit().await?)
}

/// Returns the database's id. Settings can change at any time, so each exchange checks those again.
pub async fn require_fit(client: &Client) -> Result<String, Trouble> {
    let query = "SELECT id, coalesce(ghostor_objection(), (
        SELECT 'it could lose an acknowledged commit, with the unlogged table ' || relname
        FROM pg_class WHERE relpersistence <> 'p'
        AND oid IN ('ghostor_rows'::regclass, 'ghostor_writers'::regclass) LIMIT 1
    )) FROM ghostor_database";
    let row = client.query_one(query, &[]).await?;
    match row.try_get(1)? {
        Some(objection) => Err(Trouble(objection)),
        None => Ok(row.try_get(0)?),
    }
}
