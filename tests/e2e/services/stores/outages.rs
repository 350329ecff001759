//! A database or an object store that goes away, loses an answer, or comes back with less.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ghostor_proto::Rejection;
use ghostor_sdk::{Error, Options, User};
use ghostor_server::internal::shared::{Proposal, Stamp, Stamped, Unit};

use super::database::Database;
use super::fleet::{Fleet, on_stores};
use crate::assert_matches;
use crate::services::shell;
use crate::support::process::{Cluster, confirm_proof, text};
use crate::support::stores::{connect, new_prefix, new_records, psql};
use crate::support::tap::listen;
use crate::support::{eventually, noise};

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Down,
    /// What is sent next is kept back, and its sender is cut off.
    HoldsARequest,
    LosesAReply,
}

/// A request, and the connection that it was meant for.
type Held = (Vec<u8>, TcpStream);

/// Stands before a service on loopback.
struct FaultyLine {
    place: String,
    fault: Arc<Mutex<Option<Fault>>>,
    held: Arc<Mutex<Option<Held>>>,
}

impl FaultyLine {
    fn before(port: u16) -> Self {
        let (fault, held) = (Arc::<Mutex<Option<Fault>>>::default(), Arc::<Mutex<_>>::default());
        let shared = (fault.clone(), held.clone());
        let place = listen(move |client| {
            let service = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let upward =
                (client.try_clone().unwrap(), service.try_clone().unwrap(), Fault::HoldsARequest);
            for (mut from, mut to, once) in [upward, (service, client, Fault::LosesAReply)] {
                let (fault, held) = shared.clone();
                std::thread::spawn(move || {
                    let mut buffer = vec![0; 1 << 16];
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        let mut fault = fault.lock().unwrap();
                        match fault.take_if(|fault| *fault == once).or(*fault) {
                            Some(Fault::HoldsARequest) if once == Fault::HoldsARequest => {
                                *held.lock().unwrap() = Some((buffer[..count].to_vec(), to));
                                return drop(from.shutdown(Shutdown::Both));
                            }
                            Some(now) if now == once || now == Fault::Down => break,
                            _ => drop(fault),
                        }
                        let _ = to.write_all(&buffer[..count]);
                    }
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        });
        Self { place, fault, held }
    }

    fn set(&self, fault: Option<Fault>) {
        *self.fault.lock().unwrap() = fault;
    }
}

async fn impatient(cluster: &Cluster, home: &str) -> User {
    User::open_with(cluster.path(home), Options::default().patience(Duration::ZERO)).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and Ceph"]
async fn while_a_store_is_away_nothing_is_signed_and_then_service_resumes() {
    let (database, bucket) = (FaultyLine::before(5432), FaultyLine::before(7480));
    let records = new_records().replace("127.0.0.1:5432", &database.place);
    let cluster = Cluster::with_settings(&on_stores(
        &records,
        &new_prefix().replace("127.0.0.1:7480", &bucket.place),
    ));
    let alice = cluster.person("alice");
    let user = impatient(&cluster, "alice").await;
    for (line, named) in [(&database, "PostgreSQL at"), (&bucket, "the S3 bucket")] {
        alice.put("scan", noise(100_000));
        line.set(Some(Fault::Down));
        eventually(|| cluster.admin("status", "data", &[]).text().contains(named));
        assert_matches!(user.get("scan").await, Err(Error::Rejected(Rejection::StorageAway)));
        cluster.admin("scrub", "data", &[]).fails_with(named);
        let calls =
            || cluster.admin("status", "data", &["--json"]).json()["calls"].as_u64().unwrap();
        let before = calls();

        // A client with the usual patience only has to wait.
        std::thread::scope(|scope| {
            scope.spawn(|| alice.put("scan", noise(200_000)));
            eventually(|| calls() > before + 6);
            line.set(None);
        });
        assert!(user.get("scan").await.unwrap().bytes == noise(200_000));
    }
    cluster.close_epoch();
    alice.ok(&["verify"]);
    let history = alice.ok(&["history", "scan"]);
    assert_eq!(history.matches("read").count(), 2, "{history}");
    assert!(!cluster.log().contains("sesame") && !cluster.log().contains("barley"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_outcome_is_unknown_is_looked_up() {
    let (line, url) = (FaultyLine::before(5432), new_records());
    let records = connect(&url.replace("127.0.0.1:5432", &line.place));
    records.commit([(b"taken".to_vec(), Some(vec![]))].into()).unwrap();
    let create = |key: &[u8]| Unit {
        reads: [(key.to_vec(), Stamped::default())].into(),
        writes: [(key.to_vec(), Some(vec![1]))].into(),
    };
    let exchange = |fault, key: &[u8]| {
        records.commit([(b"prepares the statement".to_vec(), None)].into()).unwrap();
        line.set(Some(fault));
        let units = vec![create(b"taken"), create(key)];
        records.shared().unwrap().exchange(&Proposal { stamp: Stamp::generate(), units }).unwrap()
    };
    // Sent again, the second unit would find its own row and be refused.
    let verdict = exchange(Fault::LosesAReply, b"first");
    assert!(verdict.refused == [0] && verdict.corrections.is_none());
    assert!(records.get(b"first").unwrap().is_some());

    // One that was given up on must not commit when it arrives after all.
    assert_eq!(exchange(Fault::HoldsARequest, b"second").refused, [0]);
    records.commit([(b"second".to_vec(), None)].into()).unwrap();
    let (late, mut connection) = line.held.lock().unwrap().take().unwrap();
    let port = connection.local_addr().unwrap().port();
    let backend = format!("SELECT pid FROM pg_stat_activity WHERE client_port = {port}");
    assert!(!psql(&url, &backend).is_empty());
    connection.write_all(&late).unwrap();
    connection.shutdown(Shutdown::Write).unwrap();
    eventually(|| psql(&url, &backend).is_empty());
    assert!(records.get(b"second").unwrap().is_none());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_process_that_finds_another_database_at_its_address_stops_only_itself() {
    let url = new_records();
    let (stray, row) = (connect(&url), || [(b"row".to_vec(), Some(vec![]))].into());
    stray.commit(row()).unwrap();
    let schema = psql(&url, "SELECT current_schema()");
    psql(&url, &format!("DROP SCHEMA {schema} CASCADE; CREATE SCHEMA {schema}"));
    let owner = connect(&url);

    assert!(stray.commit(row()).unwrap_err().to_string().contains("another database"));
    assert!(owner.get(b"row").unwrap().is_none());
    owner.commit(row()).unwrap();
    owner.shared().unwrap().require_no_rollback().unwrap();
}

/// A copy of the database's files stands in for a replica that lags.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and Ceph"]
async fn failing_over_to_a_lagging_replica_stops_every_process_and_going_on_is_provable() {
    let mut database = Database::new();
    let mut fleet = Fleet::on(&database.url(), "");
    let bystander = (fleet.keeper_among(&[0, 1, 2]) + 1) % 3;
    let writer = (bystander + 1) % 3;
    let (alice, data, replica) =
        (fleet.person("alice", writer), database.path("data"), database.path("replica"));
    let (data, replica) = (text(&data), text(&replica));
    alice.put("chart", "replicated");
    database.crash();
    shell(&format!("cp -a {data} {replica}"));
    database.start(&[]);
    eventually(|| fleet.metric(writer, "ready") == 1);
    alice.put("chart", "acknowledged");
    database.crash();
    shell(&format!("rm -r {data}; mv {replica} {data}"));
    database.start(&[]);

    for process in [writer, bystander] {
        eventually(|| fleet.admin(process, "status", &[]).text().contains("signs nothing more"));
    }
    let user = impatient(&fleet.cluster, "alice").await;
    assert_matches!(user.get("chart").await, Err(Error::Rejected(Rejection::Unavailable(_))));
    assert!(fleet.try_restart(writer).unwrap_err().contains("has lost a commit"));
    fleet.admin(writer, "check", &["--listen", "127.0.0.1:0"]).fails_with("has lost a commit");
    fleet.admin(writer, "copy", &["--records", &new_records()]).fails_with("has lost a commit");

    database.run("DELETE FROM ghostor_rollbacks");
    fleet.processes = [None, None, None];
    fleet.try_restart(writer).unwrap();
    fleet.close_epoch(writer);
    let report = alice.run(&["verify", "--json"]).exits(3).json();
    let proof = report["alarms"][0]["proof"].as_str().unwrap();
    assert_eq!(confirm_proof(proof.as_ref(), fleet.cluster.address.server), "dropped");
}
