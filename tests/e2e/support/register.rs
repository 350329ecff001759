//! One object as a register that eight clients read and write, judged by `porcupine-rs`.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use ghostor_sdk::{
    Access, Address, Error, InitOptions, Options, PutOptions, User, Verdict, Version,
};
use ghostor_verifier::Verifier;
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::process::Cluster;

pub const CLIENTS: u64 = 8;

static CLOCK: AtomicI64 = AtomicI64::new(0);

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
pub async fn clients(cluster: &Cluster, server: &Address) -> Vec<User> {
    let init = |n| {
        let options =
            InitOptions::default().options(Options::default().patience(Duration::from_secs(120)));
        User::init_with(cluster.path(&format!("client-{n}")), server, options)
    };
    let users: Vec<User> =
        join_all((0..CLIENTS).map(init)).await.into_iter().map(Result::unwrap).collect();
    users[0].put("shared", "0").await.unwrap();
    for user in &users[1..] {
        let link = users[0].share("shared", &user.id(), Access::Write).await.unwrap();
        user.add("shared", &link).await.unwrap();
    }
    users
}

pub async fn read(user: &User) -> (u64, Version) {
    let object = loop {
        match user.get("shared").await {
            // It was held up until its version had been replaced and collected.
            Err(Error::Contended) => {}
            other => break other.unwrap(),
        }
    };
    (std::str::from_utf8(&object.bytes).unwrap().trim_end().parse().unwrap(), object.info.version)
}

pub async fn write_if(user: &User, content: String, version: Version) -> bool {
    match user.put_with("shared", content, PutOptions::default().if_version(version)).await {
        Err(Error::ConditionFailed { .. }) => false,
        other => other.map(|_| true).unwrap(),
    }
}

pub struct Client {
    pub user: User,
    pub history: Vec<Operation<Register>>,
    number: u64,
    random: SmallRng,
    /// What the last step read, if it was a read.
    seen: Option<(u64, Version)>,
}

impl Client {
    pub fn new(number: u64, user: User) -> Self {
        let random = SmallRng::seed_from_u64(number);
        Self { user, history: Vec::new(), number, random, seen: None }
    }

    /// Makes one random call. What it writes is followed by so many blanks.
    pub async fn step(&mut self, blanks: usize) {
        let value = (self.history.len() as u64 + 1) * CLIENTS + self.number;
        let (content, call_time) =
            (value.to_string() + &" ".repeat(blanks), CLOCK.fetch_add(1, SeqCst));
        let op = match (self.random.random_range(0..4), self.seen.take()) {
            (0, _) => self.user.put("shared", content).await.map(|_| Step::Write(value)).unwrap(),
            (_, Some((seen, version))) => Step::WriteIf {
                seen,
                value,
                succeeded: write_if(&self.user, content, version).await,
            },
            _ => Step::Read(self.seen.insert(read(&self.user).await).0),
        };
        self.note(call_time, op);
    }

    /// A write that was lost shows, at the latest, in this.
    pub async fn read_once_more(&mut self) {
        let call_time = CLOCK.fetch_add(1, SeqCst);
        self.note(call_time, Step::Read(read(&self.user).await.0));
    }

    fn note(&mut self, call_time: i64, op: Step) {
        let (client_id, return_time) = (Some(self.number as u32), CLOCK.fetch_add(1, SeqCst));
        self.history.push(Operation { client_id, call_time, return_time, op, metadata: None });
    }
}

pub fn require_linearizable(mut history: Vec<Operation<Register>>) {
    assert!(check_operations(&history));

    // The checker does notice: a late read, made stale.
    let reads = history.iter_mut().filter(|operation| matches!(operation.op, Step::Read(_)));
    reads.max_by_key(|read| read.call_time).unwrap().op = Step::Read(0);
    assert!(!check_operations(&history));
}

pub async fn require_verified(cluster: &Cluster) {
    for n in 0..CLIENTS {
        let verifier = Verifier::open(cluster.path(&format!("client-{n}"))).await;
        let report = verifier.unwrap().verify().await.unwrap();
        assert!(report.verdict == Verdict::Verified && report.alarms.is_empty(), "{report:#?}");
    }
}
