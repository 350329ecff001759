//! The first promise, on the bytes that reach the server's socket: a call looks the same whoever
//! makes it, and whatever that client did before.
//!
//! Each client makes each call several times. A byte is random if it changes from one time to the
//! next. All clients must have their random bytes in the same places, and agree on all the others.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ghostor_proto::wire::frame;
use ghostor_sdk::{Access, GetOptions, InitOptions, Link, PutOptions, User, UserId};
use ghostor_verifier::Verifier;

use crate::support::noise;
use crate::support::process::Cluster;
use crate::support::tap::{Request, Tap};

/// Enough that no random byte stays the same by chance.
const TIMES: usize = 6;
/// Past this, a request is ciphertext, and only its length is compared.
const COMPARED_BYTES: usize = 8192;
const OWNER: usize = 0;
const WRITER: usize = 1;
const READER: usize = 2;

/// The requests on each connection: path, length and body.
type Transcript = Vec<Vec<(String, usize, Vec<u8>)>>;
type Action = for<'a> fn(&'a Client, &'a str, &'a Stage) -> BoxFuture<'a, ()>;

struct Client {
    user: User,
    home: std::path::PathBuf,
}

struct Stage {
    cluster: Cluster,
    tap: Tap,
    /// Owner, writer and reader. Each stays open, so a cache in memory would show too.
    veterans: Vec<Client>,
    /// The owner's other device, which sets the scene.
    stagehand: User,
    outsider: UserId,
}

impl Stage {
    async fn new() -> Self {
        // On a fast machine the test itself would count as load, and lookups would need work.
        let cluster = Cluster::with_settings("calm_calls_per_second = 1000000");
        let tap = Tap::before(&cluster.address);
        let mut veterans = Vec::new();
        for role in [OWNER, WRITER, READER] {
            let home = cluster.path(&format!("veteran-{role}"));
            let user = User::init(&home, &tap.address).await.unwrap();
            for content in 0..3 {
                user.put("own", [content]).await.unwrap();
            }
            veterans.push(Client { user, home });
        }
        let again = InitOptions::default().recover(&veterans[OWNER].user.phrase());
        let stagehand = User::init_with(cluster.path("hand"), &tap.address, again).await.unwrap();
        let outsider = ghostor_proto::Seed::generate().user_id();
        Self { cluster, tap, veterans, stagehand, outsider }
    }

    /// An object that every veteran has used.
    async fn object(&self, name: &str) -> Link {
        self.stagehand.put(name, noise(200_000)).await.unwrap();
        let mut link = None;
        for (role, access) in [(WRITER, Access::Write), (READER, Access::Read)] {
            let member = &self.veterans[role].user;
            let shared = self.stagehand.share(name, &member.id(), access).await.unwrap();
            member.add(name, link.insert(Link::clone(&shared))).await.unwrap();
        }
        for veteran in &self.veterans {
            veteran.user.get(name).await.unwrap();
        }
        link.unwrap()
    }

    /// The same user on a device that has done nothing, and has no token.
    async fn newcomer(&self, role: usize, name: &str, link: &Link) -> Client {
        let home = self.cluster.path(&format!("new-{}", rand::random::<u64>()));
        let options = InitOptions::default().recover(&self.veterans[role].user.phrase());
        let user = User::init_with(&home, &self.tap.address, options).await.unwrap();
        if role != OWNER {
            user.add(name, link).await.unwrap();
        }
        Client { user, home }
    }

    fn take_transcript(&self) -> Transcript {
        self.tap.take().into_iter().map(|sent| sent.into_iter().map(compared).collect()).collect()
    }

    /// Has `roles`, old and new, take turns at `action`, and checks what arrives against `expected`.
    async fn compare(
        &self,
        name: &str,
        roles: &[usize],
        expected: &str,
        before: Action,
        action: Action,
    ) {
        let link = self.object(name).await;
        let mut transcripts = vec![Vec::new(); 2 * roles.len()];
        for _ in 0..TIMES {
            for (index, times) in transcripts.iter_mut().enumerate() {
                let role = roles[index / 2];
                let newcomer;
                let client = match index % 2 {
                    0 => &self.veterans[role],
                    _ => {
                        newcomer = self.newcomer(role, name, &link).await;
                        &newcomer
                    }
                };
                before(client, name, self).await;
                self.take_transcript();
                action(client, name, self).await;
                times.push(self.take_transcript());
                assert_eq!(outline(times.last().unwrap()), expected, "{name}, client {index}");
            }
        }
        let first = fixed_bytes(&transcripts[0]);
        assert!(first.iter().flatten().count() > 40, "the comparison is blind");
        for (index, times) in transcripts.iter().enumerate() {
            let differs = first.iter().zip(fixed_bytes(times)).position(|(a, b)| *a != b);
            assert_eq!(differs, None, "{name}: this byte tells client {index} from client 0");
        }
    }
}

fn compared(Request { head, len, mut envelope, attached }: Request) -> (String, usize, Vec<u8>) {
    let path = head.split(' ').nth(1).unwrap();
    assert_eq!(
        head,
        format!("POST {path} HTTP/1.1\r\nhost: ghostor\r\ncontent-length: {len}\r\n\r\n")
    );
    // The server's own challenge, which it checks, changes by the minute.
    envelope.work.iter_mut().for_each(|work| work.challenge.seal = [0; 32]);
    let body = frame(&envelope).into_iter().chain(attached).take(COMPARED_BYTES).collect();
    (path.trim_start_matches("/v1/").into(), len, body)
}

/// The lengths are spelled out in the tests, so that a field added for everyone is noticed too.
fn outline(transcript: &Transcript) -> String {
    let connection = |requests: &Vec<(String, usize, _)>| {
        requests.iter().map(|(path, len, _)| format!("{path} {len}")).collect::<Vec<_>>().join(", ")
    };
    transcript.iter().map(connection).collect::<Vec<_>>().join(" | ")
}

/// Each byte of a call, or `None` where it changes from one time to the next.
fn fixed_bytes(times: &[Transcript]) -> Vec<Option<u8>> {
    let bytes = |time: &Transcript| time.iter().flatten().flat_map(|r| r.2.clone()).collect();
    let times: Vec<Vec<u8>> = times.iter().map(bytes).collect();
    let fixed = |(at, byte): (usize, &u8)| times.iter().all(|t| t[at] == *byte).then_some(*byte);
    times[0].iter().enumerate().map(fixed).collect()
}

macro_rules! action {
    (|$client:pat_param, $name:pat_param, $stage:pat_param| $body:expr) => {
        |$client, $name, $stage| async move { _ = $body }.boxed()
    };
}

const NOTHING: Action = action!(|_, _, _| ());
const GET: &str = "open 78, submit 355";
const STAT: &str = "open 78, submit 339";
const PUT: &str = "open 78, submit 339, submit 1024";
const STAT_AND_PUT_IF: &str = "open 78, submit 339 | open 78, submit 339, submit 1032";
const UPLOAD: &str = "open 78, stage 4195614, stage 131390, open 78, submit 339, submit 768";
const SHARE: &str = "open 78, submit 2479";
const DELETE: &str = "open 78, submit 371";
const CREATE: &str = "open 78, submit 2966";
const TOKENS: &str = "tokens 4149, tokens 4190";
/// The change lists, one pass to verify, and one to list the entries.
const VERIFY: &str = "heads 87, heads 128, changes 102 | heads 87, heads 128, entries 138 | \
    heads 87, heads 128, entries 138";

#[tokio::test(flavor = "multi_thread")]
async fn reads_look_the_same_from_everyone() {
    let (stage, all) = (Stage::new().await, &[OWNER, WRITER, READER]);
    let get: Action = action!(|client, name, _| client.user.get(name).await.unwrap());
    stage.compare("get", all, GET, NOTHING, get).await;
    let range: Action = action!(|client, name, _| {
        client.user.get_with(name, GetOptions::default().range(70_000..70_001)).await.unwrap()
    });
    stage.compare("range", all, GET, NOTHING, range).await;
    let stat: Action = action!(|client, name, _| client.user.stat(name).await.unwrap());
    stage.compare("stat", all, STAT, NOTHING, stat).await;
    let acl: Action = action!(|client, name, _| client.user.acl(name).await.unwrap());
    stage.compare("acl", &[OWNER], STAT, NOTHING, acl).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_look_the_same_from_owner_and_writer() {
    let (stage, writers) = (Stage::new().await, &[OWNER, WRITER]);
    let put: Action = action!(|client, name, _| client.user.put(name, "new").await.unwrap());
    stage.compare("put", writers, PUT, NOTHING, put).await;
    let put_if: Action = action!(|client, name, _| {
        let version = client.user.stat(name).await.unwrap().version;
        client.user.put_with(name, "new", PutOptions::default().if_version(version)).await.unwrap()
    });
    stage.compare("put-if", writers, STAT_AND_PUT_IF, NOTHING, put_if).await;
    let put_in_vain: Action = action!(|client, name, _| {
        client.user.put_with(name, "new", PutOptions::default().if_absent()).await.unwrap_err()
    });
    stage.compare("put-in-vain", writers, STAT, NOTHING, put_in_vain).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn uploads_look_the_same_from_owner_and_writer() {
    let upload: Action =
        action!(|client, name, _| client.user.put(name, vec![0; (4 << 20) + 1]).await.unwrap());
    Stage::new().await.compare("upload", &[OWNER, WRITER], UPLOAD, NOTHING, upload).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_owners_calls_look_the_same_from_any_device() {
    let stage = Stage::new().await;
    let share: Action = action!(|client, name, stage| {
        client.user.share(name, &stage.outsider, Access::Write).await.unwrap()
    });
    stage.compare("share", &[OWNER], SHARE, NOTHING, share).await;
    let revoke: Action =
        action!(|client, name, stage| client.user.revoke(name, &stage.outsider).await.unwrap());
    stage.compare("revoke", &[OWNER], SHARE, share, revoke).await;
    let revive: Action = action!(|_, name, stage| stage.stagehand.put(name, "x").await.unwrap());
    let delete: Action = action!(|client, name, _| client.user.delete(name).await.unwrap());
    stage.compare("delete", &[OWNER], DELETE, revive, delete).await;
    let create: Action = action!(|client, _, _| {
        client.user.put(&rand::random::<u64>().to_string(), "x").await.unwrap()
    });
    // A CREATE spends a token. Fetching that is a call of its own, which the next test looks at.
    let stock: Action = action!(|client, _, _| client.user.fetch_tokens(1).await.unwrap());
    stage.compare("create", &[OWNER], CREATE, stock, create).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_fetch_is_apart_from_the_call_that_needs_it() {
    let stage = Stage::new().await;
    let fetch: Action = action!(|client, _, _| client.user.fetch_tokens(1).await.unwrap());
    stage.compare("tokens", &[OWNER, READER], TOKENS, NOTHING, fetch).await;
    let new = User::init(stage.cluster.path("new"), &stage.tap.address).await.unwrap();
    let recovered = stage.newcomer(OWNER, "", &stage.object("any").await).await.user;
    stage.take_transcript();
    new.put("first", "x").await.unwrap();
    assert_eq!(outline(&stage.take_transcript()), format!("{TOKENS} | {CREATE}"));
    // This one cannot know that the name is new until it has asked.
    recovered.put("first", "x").await.unwrap();
    assert_eq!(outline(&stage.take_transcript()), format!("{CREATE} | {TOKENS}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn verifying_looks_the_same_from_everyone() {
    let use_it: Action = action!(|client, name, stage| {
        client.user.stat(name).await.unwrap();
        // All turns must fall in one window of epochs.
        assert!(stage.cluster.close_epoch() < 32)
    });
    let verify: Action = action!(|client, name, _| {
        Verifier::open(&client.home).await.unwrap().history(name, 10).await.unwrap()
    });
    Stage::new().await.compare("verify", &[OWNER, READER], VERIFY, use_it, verify).await;
}
