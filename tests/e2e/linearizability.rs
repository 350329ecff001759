//! Eight clients on one object, across epochs and changes of ACL.

use futures_util::future::join_all;
use ghostor_proto::Seed;
use ghostor_sdk::{Access, User};
use tokio::sync::watch;

use crate::support::process::Cluster;
use crate::support::register::{
    CLIENTS, Client, clients, read, require_linearizable, require_verified, write_if,
};

/// Runs the clients. After every few steps that they report, the ACL changes or the epoch ends.
async fn amid_changes<T, F>(
    cluster: &Cluster,
    client: impl Fn(u64, User, watch::Sender<u32>) -> F,
) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    let users = clients(cluster, &cluster.address).await;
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
    require_verified(cluster).await;
    results
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_writes_and_conditional_writes_are_linearizable() {
    let client = async |n, user: User, steps: watch::Sender<u32>| {
        let mut client = Client::new(n, user);
        for _ in 0..50 {
            client.step(0).await;
            steps.send_modify(|steps| *steps += 1);
        }
        client.history
    };
    require_linearizable(amid_changes(&Cluster::start(), client).await.concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_loses_no_update() {
    const RAISES: u64 = 10;
    let cluster = Cluster::start();
    let client = async |_, user: User, steps: watch::Sender<u32>| {
        let mut written = Vec::new();
        while written.len() < RAISES as usize {
            let (count, version) = read(&user).await;
            if write_if(&user, (count + 1).to_string(), version).await {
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
