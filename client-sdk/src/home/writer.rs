//! Group commit for a home: calls that end together share one sync. Whichever gets the connection
//! runs every change that is waiting.

use std::sync::{Arc, Mutex, PoisonError};

use ghostor_io::blocking;
use rusqlite::{Connection, Transaction, TransactionBehavior};
use tokio::sync::oneshot;

use super::database::run;

/// Gets an error instead of its turn if the group has failed already.
type Change = Box<dyn FnOnce(Result<&Transaction, &str>) -> Made + Send>;

struct Made {
    failure: Option<String>,
    deliver: Box<dyn FnOnce(Result<(), String>)>,
}

pub struct Writer {
    connection: Arc<tokio::sync::Mutex<Connection>>,
    waiting: Arc<Mutex<Vec<Change>>>,
}

impl Writer {
    pub fn new(connection: Connection) -> Self {
        Self { connection: Arc::new(connection.into()), waiting: Arc::default() }
    }

    /// `change` is durable when this returns `Ok`. If it fails, it alone is undone.
    pub async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let (deliver, mut delivered) = oneshot::channel();
        let change: Change = Box::new(move |db| {
            let result = db.map_err(String::from).and_then(|db| change(db).map_err(text));
            let failure = result.as_ref().err().cloned();
            let deliver = move |committed: Result<(), String>| {
                drop(deliver.send(result.and_then(|value| committed.map(|()| value))));
            };
            Made { failure, deliver: Box::new(deliver) }
        });
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner).push(change);
        let outcome = tokio::select! {
            biased;
            outcome = &mut delivered => outcome,
            mut connection = self.connection.clone().lock_owned() => {
                let waiting = self.waiting.clone();
                blocking(move || commit_waiting(&mut connection, &waiting)).await;
                delivered.await
            }
        };
        outcome.map_err(text)?
    }
}

fn commit_waiting(connection: &mut Connection, waiting: &Mutex<Vec<Change>>) {
    let changes = std::mem::take(&mut *waiting.lock().unwrap_or_else(PoisonError::into_inner));
    if changes.is_empty() {
        return;
    }
    let mut group =
        connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(text);
    let mut deliveries = Vec::new();
    for change in changes {
        group = group.and_then(|db| run(&db, "SAVEPOINT change", []).map(|_| db).map_err(text));
        let Made { failure, deliver } = change(group.as_ref().map_err(String::as_str));
        // Some failures, such as a full disk, take the whole transaction with them.
        group = group.and_then(|db| match failure {
            None => run(&db, "RELEASE change", []).map(|_| db).map_err(text),
            Some(cause) => run(&db, "ROLLBACK TO change", []).map(|_| db).map_err(|_| cause),
        });
        deliveries.push(deliver);
    }
    let committed = group.and_then(|db| db.commit().map_err(text));
    deliveries.into_iter().for_each(|deliver| deliver(committed.clone()));
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Runs the scripts as one group. Returns which succeeded, and the numbers that are stored.
    async fn in_one_group(scripts: [&'static str; 3]) -> (Vec<bool>, String) {
        let connection = Connection::open_in_memory().unwrap();
        connection.execute_batch("CREATE TABLE t (n UNIQUE); INSERT INTO t VALUES (0)").unwrap();
        let writer = Writer::new(connection);
        let busy = writer.connection.lock().await;
        let mut writes = scripts.map(|sql| writer.write(move |db| db.execute_batch(sql)).boxed());
        assert!(writes.iter_mut().all(|write| write.now_or_never().is_none()));
        drop(busy);
        let results = futures_util::future::join_all(writes).await;
        let all =
            |db: &Transaction| db.query_row("SELECT group_concat(n) FROM t", [], |r| r.get(0));
        (results.iter().map(Result::is_ok).collect(), writer.write(all).await.unwrap())
    }

    #[tokio::test]
    async fn a_change_is_stored_exactly_if_it_is_said_to_be() {
        let (first, last) = ("INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (3)");
        let fails_alone = "INSERT INTO t VALUES (2); INSERT INTO t VALUES (0)";
        let outcome = in_one_group([first, fails_alone, last]).await;
        assert_eq!(outcome, (vec![true, false, true], "0,1,3".into()));
        let outcome = in_one_group([first, "INSERT OR ROLLBACK INTO t VALUES (0)", last]).await;
        assert_eq!(outcome, (vec![false; 3], "0".into()));
    }
}
