//! Empty places in the PostgreSQL and the Ceph that `tests/services/run` has started.

use std::process::Command;
use std::sync::Arc;

use ghostor_server::internal::{Records, connect_records};

use super::ran::Ran;

/// Whether every test that names no store is to use these.
pub fn are_the_default() -> bool {
    std::env::var_os("GHOSTOR_ON_STORES").is_some()
}

fn service(variable: &str) -> String {
    std::env::var(variable).expect("run this with tests/services/run")
}

fn new_name() -> String {
    format!("test_{:016x}", rand::random::<u64>())
}

pub fn new_prefix() -> String {
    service("GHOSTOR_S3").replace("PREFIX", &new_name())
}

/// A schema of its own, which is much quicker to make than a database.
pub fn new_records() -> String {
    let (database, schema) = (format!("{}/postgres", service("GHOSTOR_POSTGRES")), new_name());
    psql(&database, &format!("CREATE SCHEMA {schema}"));
    format!("{database}?options=-csearch_path%3D{schema}")
}

pub fn copy_of_records(url: &str) -> String {
    let (copy, schema) = (new_records(), url.rsplit_once("%3D").unwrap().1);
    connect(&copy);
    psql(&copy, &format!("INSERT INTO ghostor_rows SELECT * FROM {schema}.ghostor_rows"));
    copy
}

pub fn connect(url: &str) -> Arc<dyn Records> {
    off_the_runtime(|| connect_records(url).unwrap())
}

/// Calls on PostgreSQL's records block, which a runtime's threads must not.
pub fn off_the_runtime<T: Send>(call: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(call).join().unwrap())
}

#[track_caller]
pub fn psql(url: &str, statement: &str) -> String {
    Ran::of(Command::new("psql").args(["-XqAt", "-c", statement, url]), b"").exits(0).text()
}
