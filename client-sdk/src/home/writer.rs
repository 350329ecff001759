//! Group commit for a home: calls that end together share one sync. The committing is left to a
//! thread, so that a call which is dropped, or no longer polled, holds up no other.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::{Connection, Transaction, TransactionBehavior};
use tokio::sync::oneshot;

use super::sql::run;

/// Gets an error instead of its turn if the group has failed already.
type Change = Box<dyn FnOnce(Result<&Transaction, &str>) -> Made + Send>;

struct Made {
    failure: Option<String>,
    deliver: Box<dyn FnOnce(Result<(), String>)>,
}

pub struct Writer(Arc<Shared>);

struct Shared {
    connection: Mutex<Connection>,
    /// Whenever there are any, a [`Turn`] is on its way to them.
    waiting: Mutex<Vec<Change>>,
}

/// It does its work when it is dropped, so that even a runtime that shuts down strands no change.
struct Turn(Option<Arc<Shared>>);

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(shared) = self.0.take() else { return };
        let deliver = {
            let mut connection = lock(&shared.connection);
            let changes = std::mem::take(&mut *lock(&shared.waiting));
            commit(&mut connection, changes)
        };
        // First, so that a caller who then drops its home has closed the file.
        drop(shared);
        deliver();
    }
}

impl Writer {
    pub fn new(connection: Connection) -> Self {
        Self(Arc::new(Shared { connection: connection.into(), waiting: Mutex::default() }))
    }

    /// `change` is durable when this returns `Ok`. If it fails, it alone is undone.
    pub async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let (deliver, delivered) = oneshot::channel();
        let change: Change = Box::new(move |db| {
            let result = db.map_err(String::from).and_then(|db| change(db).map_err(text));
            let failure = result.as_ref().err().cloned();
            let deliver = move |committed: Result<(), String>| {
                drop(deliver.send(result.and_then(|value| committed.map(|()| value))));
            };
            Made { failure, deliver: Box::new(deliver) }
        });
        let is_first = {
            let mut waiting = lock(&self.0.waiting);
            waiting.push(change);
            waiting.len() == 1
        };
        if is_first {
            let turn = Turn(Some(self.0.clone()));
            tokio::task::spawn_blocking(move || drop(turn));
        }
        delivered.await.map_err(text)?
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns what hands out the results.
fn commit(connection: &mut Connection, changes: Vec<Change>) -> impl FnOnce() + use<> {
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
    move || deliveries.into_iter().for_each(|deliver| deliver(committed.clone()))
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
        let mut writes = scripts.map(|sql| writer.write(move |db| db.execute_batch(sql)).boxed());
        {
            let _busy = lock(&writer.0.connection);
            assert!(writes.iter_mut().all(|write| write.now_or_never().is_none()));
        }
        let results = futures_util::future::join_all(writes).await;
        let all =
            |db: &Transaction| db.query_row("SELECT group_concat(n) FROM t", [], |r| r.get(0));
        (results.iter().map(Result::is_ok).collect(), writer.write(all).await.unwrap())
    }

    #[tokio::test]
    async fn a_change_that_is_given_up_is_made_and_holds_up_no_other() {
        let writer = Writer::new(Connection::open_in_memory().unwrap());
        let mut frozen = writer.write(|db| db.execute_batch("CREATE TABLE t (n)")).boxed();
        {
            let _busy = lock(&writer.0.connection);
            assert!((&mut frozen).now_or_never().is_none());
        }
        assert_eq!(writer.write(|db| db.execute("INSERT INTO t VALUES (1)", [])).await, Ok(1));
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
