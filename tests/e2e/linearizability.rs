//! Eight clients on one object, across epochs and changes of ACL, judged by `porcupine-rs`.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use futures_util::future::join_all;
use ghostor_proto::Seed;
use ghostor_sdk::{Access, Error, PutOptions, User, Verdict, Version};
use ghostor_verifier::Verifier;
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;

use crate::support::process::Cluster;

const CLIENTS: u64 = 8;

#[derive(Clone, Debug)]
pub struct Register;

/// Every write has a value of its own, so "at this version" is "still holds that value".
#[derive(Clone, Debug)]
pub enum Step {
    Read(u64),
    Write(u64),
    WriteIf { seen: u64, value: u64, succeeded: bool },
}

impl Model for Register {
    type State = u64;
    type Op = Step;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(&state: &u64, step: &Step) -> (bool, u64) {
        match *step {
            Step::Read(value) => (value == state, state),
            Step::Write(value) => (true, value),
            Step::WriteIf { seen, value, succeeded: true } => (seen == state, value),
            Step::WriteIf { seen, succeeded: false, .. } => (seen != state, state),
        }
    }
}

/// The owner first, and all with write access to an object that holds 0.
async fn clients(cluster: &Cluster) -> Vec<User> {
    let init = |n| User::init(cluster.path(&format!("client-{n}")), &cluster.address);
    let users: Vec<User> =
        join_all((0..CLIENTS).map(init)).await.into_iter().map(Result::unwrap).collect();
    users[0].put("shared", "0").await.unwrap();
    for user in &users[1..] {
        let link = users[0].share("shared", &user.id(), Access::Write).await.unwrap();
        user.add("shared", &link).await.unwrap();
    }
    users
}

async fn read(user: &User) -> (u64, Version) {
    let object = user.get("shared").await.unwrap();
    (std::str::from_utf8(&object.bytes).unwrap().parse().unwrap(), object.info.version)
}

async fn write_if(user: &User, value: u64, version: Version) -> bool {
    match user
        .put_with("shared", value.to_string(), PutOptions::default().if_version(version))
        .await
    {
        Err(Error::ConditionFailed { .. }) => false,
        other => other.map(|_| true).unwrap(),
    }
}

/// Runs the clients. After every few steps that they report, the ACL changes or the epoch ends.
async fn amid_changes<T, F>(
    cluster: &Cluster,
    client: impl Fn(u64, User, watch::Sender<u32>) -> F,
) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    let users = clients(cluster).await;
    let (steps, mut progress) = watch::channel(0);
    let spawn = |(user, n): (&User, u64)| tokio::spawn(client(n, user.clone(), steps.clone()));
    let running: Vec<_> = users.iter().zip(0..).map(spawn).collect();
    drop(steps);

    let mut changes = 0;
    while progress.wait_for(|steps| *steps >= 8 * (changes + 1)).await.map(drop).is_ok() {
        changes += 1;
        match changes % 2 {
            0 => drop(ghostor_server::close_epoch(&cluster.path("data")).await.unwrap()),
            _ => drop(
                users[0].share("shared", &Seed::generate().user_id(), Access::Read).await.unwrap(),
            ),
        }
    }
    let results = join_all(running).await.into_iter().map(Result::unwrap).collect();
    assert!(cluster.close_epoch() > 4);
    for n in 0..CLIENTS {
        let report =
            Verifier::open(cluster.path(&format!("client-{n}"))).await.unwrap().verify().await;
        assert_eq!(report.unwrap().verdict, Verdict::Verified);
    }
    results
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_writes_and_conditional_writes_are_linearizable() {
    let clock = Arc::new(AtomicI64::new(0));
    let client = |n, user: User, steps: watch::Sender<u32>| {
        let clock = clock.clone();
        async move {
            let (mut random, mut history) = (SmallRng::seed_from_u64(n), Vec::new());
            let (mut seen, mut version) = (0, Version(1));
            for value in (1..=50).map(|round| round * CLIENTS + n) {
                let call_time = clock.fetch_add(1, SeqCst);
                let after_read =
                    matches!(history.last(), Some(Operation::<Register> { op: Step::Read(_), .. }));
                let op = match random.random_range(0..4) {
                    0 => user
                        .put("shared", value.to_string())
                        .await
                        .map(|_| Step::Write(value))
                        .unwrap(),
                    _ if after_read => Step::WriteIf {
                        seen,
                        value,
                        succeeded: write_if(&user, value, version).await,
                    },
                    _ => {
                        (seen, version) = read(&user).await;
                        Step::Read(seen)
                    }
                };
                let return_time = clock.fetch_add(1, SeqCst);
                history.push(Operation {
                    client_id: Some(n as u32),
                    call_time,
                    return_time,
                    op,
                    metadata: None,
                });
                steps.send_modify(|steps| *steps += 1);
            }
            history
        }
    };
    let mut history = amid_changes(&Cluster::start(), client).await.concat();
    assert!(check_operations(&history));

    // The checker does notice: the last read, made stale.
    let reads = history.iter_mut().filter(|operation| matches!(operation.op, Step::Read(_)));
    reads.max_by_key(|read| read.call_time).unwrap().op = Step::Read(0);
    assert!(!check_operations(&history));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_loses_no_update() {
    const RAISES: u64 = 10;
    let cluster = Cluster::start();
    let client = async |_, user: User, steps: watch::Sender<u32>| {
        let mut written = Vec::new();
        while written.len() < RAISES as usize {
            let (count, version) = read(&user).await;
            if write_if(&user, count + 1, version).await {
                written.push(count + 1);
                steps.send_modify(|steps| *steps += 1);
            }
        }
        written
    };
    let mut written = amid_changes(&cluster, client).await.concat();
    written.sort();
    assert_eq!(written, Vec::from_iter(1..=CLIENTS * RAISES));
    assert_eq!(
        read(&User::open(cluster.path("client-0")).await.unwrap()).await.0,
        CLIENTS * RAISES
    );
}
