//! Buckets that are set up otherwise than a server needs, and logins that get mixed.

use std::net::TcpStream;
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::support::process::{Cluster, Ran, ghostor, text};
use crate::support::stores::new_prefix;
use crate::support::tap::{listen, relay};
use crate::support::{eventually, noise};

const GATEWAY: &str = "127.0.0.1:7480";
const ANY_PORT: [&str; 2] = ["--listen", "127.0.0.1:0"];

struct Bucket(String);

impl Bucket {
    fn new() -> Self {
        crate::services::require_sandbox();
        let bucket = Self(format!("test-{:016x}", rand::random::<u64>()));
        bucket.request("PUT", "", "");
        bucket
    }

    fn url(&self) -> String {
        new_prefix().replace("@content", &format!("@{}", self.0))
    }

    fn request(&self, method: &str, query: &str, body: &str) {
        let mut curl = Command::new("curl");
        curl.args(["--fail-with-body", "-sS", "--noproxy", "*", "--user", "ghostor:open-barley"]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "-X", method, "--data-binary", body]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-H", "content-type: text/xml"]);
        Ran::of(curl.arg(format!("http://{GATEWAY}/{}{query}", self.0)), b"").exits(0);
    }

    fn deny(&self, action: &str) {
        let objects = format!("arn:aws:s3:::{}/*", self.0);
        let rule =
            json!({"Effect": "Deny", "Principal": "*", "Action": action, "Resource": objects});
        let policy = json!({"Version": "2012-10-17", "Statement": [rule]});
        self.request("PUT", "?policy=", &policy.to_string());
    }
}

fn check_new(blobs: &str, environment: &[(&str, &str)]) -> Ran {
    let (folder, mut check) = (tempfile::tempdir().unwrap(), ghostor());
    check.args(["server", "check", "--blobs", blobs, "--data", text(folder.path())]).args(ANY_PORT);
    Ran::of(check.envs(environment.iter().copied()), b"")
}

fn server_on(bucket: &Bucket) -> Cluster {
    Cluster::embedded(&format!("blobs = '{}'", bucket.url()))
}

#[test]
#[ignore = "needs Ceph"]
fn a_bucket_that_refuses_writes_or_deletions_is_a_problem() {
    let bucket = Bucket::new();
    let mut cluster = server_on(&bucket);
    for (action, named) in [("s3:PutObject", "be stored"), ("s3:DeleteObject", "be deleted")] {
        let named = format!("content cannot {named}: the S3 bucket `{}`: AccessDenied", bucket.0);
        bucket.deny(action);
        assert_eq!(cluster.status()["problems"], json!([named]));
        cluster.admin("check", "data", &[]).fails_with(&named);
        check_new(&bucket.url(), &[]).fails_with(&named);
        cluster.stop();
        cluster.admin("check", "data", &ANY_PORT).fails_with(&named);
        cluster.restart();
        eventually(|| cluster.log().contains(&named));
    }
    bucket.request("DELETE", "?policy=", "");
    assert_eq!(cluster.status()["problems"], json!([]));
    cluster.person("alice").put("scan", noise(100_000));
}

#[test]
#[ignore = "needs Ceph"]
fn a_bucket_that_keeps_versions_gets_a_warning() {
    let (bucket, warning) = (Bucket::new(), "keeps versions, so deleted content stays");
    assert!(!check_new(&bucket.url(), &[]).exits(0).text().contains(warning));
    let enabled = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    bucket.request("PUT", "?versioning=", enabled);
    assert!(check_new(&bucket.url(), &[]).exits(0).text().contains(warning));
    let mut cluster = server_on(&bucket);
    cluster.person("alice").put("scan", noise(100_000));
    assert!(cluster.log().contains(warning));
    cluster.stop();
    assert!(cluster.admin("check", "data", &ANY_PORT).exits(0).text().contains(warning));
}

#[test]
#[ignore = "needs Ceph"]
fn a_session_token_goes_only_with_its_own_key() {
    let sent = Arc::new(Mutex::new(Vec::new()));
    let taps = sent.clone();
    let tap = listen(move |client| {
        let [requests, _] = relay(client, TcpStream::connect(GATEWAY).unwrap());
        taps.lock().unwrap().push(requests);
    });
    let is_sent_with = |key| {
        let login = [
            ("AWS_ACCESS_KEY_ID", key),
            ("AWS_SECRET_ACCESS_KEY", "open-barley"),
            ("AWS_SESSION_TOKEN", "a-session"),
        ];
        let checked = check_new(&new_prefix().replace(GATEWAY, &tap), &login);
        let sent: Vec<_> =
            sent.lock().unwrap().iter().flat_map(|r| r.lock().unwrap().clone()).collect();
        (String::from_utf8_lossy(&sent).contains("a-session"), checked.code)
    };
    assert_eq!(is_sent_with("stranger"), (false, 0));
    assert!(is_sent_with("ghostor").0);
}
