//! What a server refuses at its start.

use super::database::Database;
use super::fleet::on_stores;
use crate::services::{free_port, self_signed};
use crate::support::eventually;
use crate::support::process::{Cluster, Ran, ghostor, text};
use crate::support::stores::{new_prefix, new_records, psql};

/// `run` and `check` must both name `cause`, and neither a password nor a secret key.
#[track_caller]
fn refused(records: &str, blobs: &str, cause: &str) {
    for command in ["check", "run"] {
        let (folder, mut server) = (tempfile::tempdir().unwrap(), ghostor());
        server.args(["server", command, "--listen", "127.0.0.1:0", "--data", text(folder.path())]);
        server.env("GHOSTOR_SERVER_RECORDS", records).env("GHOSTOR_SERVER_BLOBS", blobs);
        let said = Ran::of(&mut server, b"").fails_with(cause).stderr;
        assert!(["sesame", "barley"].iter().all(|secret| !said.contains(secret)), "{said}");
    }
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn a_wrong_url_password_or_bucket_is_named_without_its_secret() {
    let (records, blobs, nobody) = (new_records(), new_prefix(), format!(":{}", free_port()));
    for (from, to, cause) in [
        ("open-sesame", "shut-sesame", "password authentication failed"),
        ("/postgres?", "/other?", r#"database "other" does not exist"#),
        (":5432", &nobody, "Connection refused"),
        (":5432", ":port", "bad PostgreSQL URL"),
        ("open-sesame", "open@sesame", "%40"),
        ("postgres:", "postgre:", "`records` must be"),
        ("?", "?sslmode=require&", "does not support TLS"),
    ] {
        refused(&records.replace(from, to), &blobs, cause);
    }
    for (from, to, cause) in [
        ("open-barley", "shut-barley", "SignatureDoesNotMatch"),
        ("ghostor:", "stranger:", "InvalidAccessKeyId"),
        ("@content", "@other", "the S3 bucket `other`: NoSuchBucket"),
        (":7480", &nobody, "Connection refused"),
        ("open-barley", "open/barley", "bad S3 URL"),
    ] {
        refused(&records, &blobs.replace(from, to), cause);
    }
    // None of that has used the stores up. A server does, and a second one is turned away.
    let _cluster = Cluster::with_settings(&on_stores(&records, &blobs));
    refused(&records, &new_prefix(), "record store is not empty");
    refused(&new_records(), &blobs, "content store is not empty");

    psql(&records, "INSERT INTO ghostor_schema VALUES (2)");
    refused(&records, &new_prefix(), "version 2, which is newer");
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn settings_that_could_lose_a_commit_are_refused_at_the_start_and_later() {
    let (mut database, blobs) = (Database::new(), new_prefix());
    let url = database.url();
    let set = |database: &Database, name: &str, value: &str| {
        database.run(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        database.run("SELECT pg_reload_conf()");
        eventually(|| database.run(&format!("SHOW {name}")) == value);
    };
    for name in ["fsync", "full_page_writes", "synchronous_commit"] {
        set(&database, name, "off");
        refused(&url, &blobs, &format!("could lose an acknowledged commit, with {name} = off"));
        set(&database, name, "on");
    }
    set(&database, "log_min_duration_statement", "1s");
    refused(&url, &blobs, "log_min_duration_statement would log signed entries");
    set(&database, "log_parameter_max_length", "0");
    database.run("ALTER TABLE ghostor_rows SET UNLOGGED");
    refused(&url, &blobs, "the unlogged table ghostor_rows");
    database.run("ALTER TABLE ghostor_rows SET LOGGED");
    database.crash();
    database.start(&["synchronous_standby_names=spare", "synchronous_commit=local"]);
    refused(&url, &blobs, "synchronous_commit = local");
    database.crash();
    database.start(&[]);

    let cluster = Cluster::with_settings(&on_stores(&url, &blobs));
    set(&database, "fsync", "off");
    eventually(|| cluster.admin("status", "data", &[]).text().contains("fsync = off"));
    set(&database, "fsync", "on");
    set(&database, "log_parameter_max_length", "-1");
    eventually(|| cluster.admin("status", "data", &[]).text().contains("would log signed entries"));
    set(&database, "log_min_duration_statement", "-1");
    cluster.person("alice").put("chart", "served again");
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn tls_checks_the_databases_certificate_and_name() {
    let mut database = Database::new();
    let [(key, certificate), (_, stranger)] =
        ["own", "other"].map(|name| self_signed(&database.path(name)));
    database.crash();
    let only_tls = database.path("only-tls");
    std::fs::write(&only_tls, "hostssl all all 127.0.0.1/32 scram-sha-256").unwrap();
    let files = [("ssl_key_file", &key), ("ssl_cert_file", &certificate), ("hba_file", &only_tls)];
    let [a, b, c] = files.map(|(setting, file)| format!("{setting}={}", text(file)));
    database.start(&["ssl=on", &a, &b, &c]);

    let (by_address, blobs) = (database.url(), new_prefix());
    let by_name = by_address.replace("127.0.0.1", "localhost");
    let trusting = |url: &str, authority| format!("{url}?sslrootcert={}", text(authority));
    refused(&by_name, &blobs, "no encryption");
    refused(&format!("{by_name}?sslmode=require"), &blobs, "certificate");
    refused(&trusting(&by_name, &stranger), &blobs, "certificate");
    refused(&trusting(&by_address, &certificate), &blobs, "not valid for name");
    let cluster = Cluster::with_settings(&on_stores(&trusting(&by_name, &certificate), &blobs));
    cluster.person("alice").put("chart", "over TLS");
}
