//! The gateway, through the programs that people use with S3.

use std::path::Path;
use std::process::Command;

use super::TlsFront;
use crate::support::noise;
use crate::support::process::{Cluster, Person, Ran, Running, text};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Objects,
    Folders,
}

/// Makes two tests of each function.
macro_rules! in_both_modes {
    ($($test:ident),+) => {
        in_both_modes!(objects, Objects: $($test),+);
        in_both_modes!(folders, Folders: $($test),+);
    };
    ($module:ident, $mode:ident: $($test:ident),+) => {
        mod $module {$(
            #[test]
            #[ignore = "needs S3 clients"]
            fn $test() {
                super::$test(super::Gateway::start(super::Mode::$mode))
            }
        )+}
    };
}

in_both_modes!(
    boto3_finds_none_of_the_usual_faults,
    boto3_gets_the_answers_that_s3_gives,
    restic_backs_up_checks_restores_and_prunes,
    rclone_syncs_and_checks_a_thousand_files,
    the_aws_cli_copies_a_gibibyte_in_bounded_memory
);

struct Gateway {
    mode: Mode,
    process: Running,
    url: String,
    user: Person,
    cluster: Cluster,
}

impl Gateway {
    fn start(mode: Mode) -> Self {
        super::require_sandbox();
        let cluster = Cluster::with_settings("calm_calls_per_second = 1000000");
        Self::of(cluster.person("alice"), cluster, mode)
    }

    fn of(user: Person, cluster: Cluster, mode: Mode) -> Self {
        let mut s3 = user.command(&["s3", "--listen", "127.0.0.1:0"]);
        s3.args((mode == Mode::Folders).then_some("--folders"));
        s3.env("GHOSTOR_S3_ACCESS_KEY", "access").env("GHOSTOR_S3_SECRET_KEY", "secret");
        let (process, url) = Running::start(&mut s3, &cluster.path("s3.log")).unwrap();
        Self { mode, process, url, user, cluster }
    }

    /// Runs a script in the cluster's folder, with nothing of the developer's own settings.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let path = format!(
            "{}:{}",
            std::env::var("GHOSTOR_PYTHON_TOOLS").unwrap(),
            std::env::var("PATH").unwrap()
        );
        let mut shell = Command::new("bash");
        shell
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(&self.cluster.folder)
            .env_clear()
            .envs([
                ("PATH", &path[..]),
                ("HOME", text(self.cluster.folder.path())),
                ("LC_ALL", "C.UTF-8"),
                ("GATEWAY", &self.url),
                ("FOLDERS", if self.mode == Mode::Folders { "yes" } else { "" }),
                ("GHOSTOR", env!("CARGO_BIN_EXE_ghostor")),
                ("GHOSTOR_HOME", text(&self.user.home)),
                ("AWS_ACCESS_KEY_ID", "access"),
                ("AWS_SECRET_ACCESS_KEY", "secret"),
                ("AWS_DEFAULT_REGION", "us-east-1"),
                ("AWS_EC2_METADATA_DISABLED", "true"),
            ]);
        Ran::of(&mut shell, b"").exits(0).text()
    }

    fn write_tree(&self, files: usize) {
        for number in 0..files {
            let file = self.cluster.path(&format!("tree/folder {}/ü+{number}%.bin", number % 13));
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(
                file,
                noise(if number % 100 == 1 { 6 << 20 | number } else { number * 7 }),
            )
            .unwrap();
        }
    }

    fn verify(self) {
        assert_eq!(self.process.terminate(), Some(0));
        self.cluster.close_epoch();
        self.user.ok(&["verify"]);
    }
}

/// The command for a script in this folder, which leaves no cache there.
fn python(script: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/services/s3");
    format!("python -B '{}'", text(&folder.join(script)))
}

fn boto3_finds_none_of_the_usual_faults(gateway: Gateway) {
    let tls = TlsFront::before(&gateway.url["http://".len()..], gateway.cluster.folder.path());
    gateway.shell(&format!(
        "TLS_PORT={} CERTIFICATE='{}' {}",
        tls.port,
        text(&tls.certificate),
        python("faults.py")
    ));
    gateway.verify();
}

fn boto3_gets_the_answers_that_s3_gives(gateway: Gateway) {
    gateway.shell(&python("answers.py"));
    gateway.verify();
}

fn restic_backs_up_checks_restores_and_prunes(gateway: Gateway) {
    gateway.write_tree(250);
    gateway.shell(
        "export RESTIC_REPOSITORY=s3:$GATEWAY/backups RESTIC_PASSWORD=password
        restic init
        restic backup tree
        rm -r 'tree/folder 1'
        restic backup tree
        restic forget --keep-last 1 --prune --max-unused 0
        restic check --read-data
        restic restore latest --target restored
        diff -r tree restored/tree",
    );
    gateway.verify();
}

fn rclone_syncs_and_checks_a_thousand_files(gateway: Gateway) {
    gateway.write_tree(1000);
    let count = gateway.shell(
        "export RCLONE_S3_PROVIDER=Other RCLONE_S3_ENV_AUTH=true RCLONE_S3_ENDPOINT=$GATEWAY
        export RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1
        rclone sync tree :s3:files
        rclone check tree :s3:files 2>&1 | grep -c ' 1000 matching files'
        rm 'tree/folder 0/ü+0%.bin'
        echo changed > 'tree/folder 2/ü+2%.bin'
        touch -d 2001-01-01 'tree/folder 3/ü+3%.bin'
        rclone sync tree :s3:files
        rclone check --download tree :s3:files
        rclone lsf -R --files-only :s3:files | wc -l",
    );
    assert_eq!(count, "1\n999");
    assert_eq!(
        gateway.user.ok(&["ls"]).lines().count(),
        if gateway.mode == Mode::Objects { 999 } else { 0 }
    );
    gateway.verify();
}

fn the_aws_cli_copies_a_gibibyte_in_bounded_memory(gateway: Gateway) {
    gateway.shell(
        "head -c 1G /dev/urandom > large
        aws --endpoint-url $GATEWAY s3 mb s3://big
        aws --endpoint-url $GATEWAY s3 cp --quiet large s3://big/
        aws --endpoint-url $GATEWAY s3 cp --quiet s3://big/large copy
        cmp large copy",
    );
    let peak = gateway.process.peak_bytes();
    println!("the gateway's peak: {} MB", peak / 1_000_000);
    let most = if gateway.mode == Mode::Objects { 200_000_000 } else { 280_000_000 };
    assert!(peak < most, "{peak}");
    gateway.verify();
}

#[test]
#[ignore = "needs boto3"]
fn a_bucket_is_a_folder_for_every_other_command() {
    let gateway = Gateway::start(Mode::Folders);
    gateway.shell(&python("folders.py"));
    gateway.verify();
}

#[test]
#[ignore = "needs rclone"]
fn a_thousand_small_files_take_one_token() {
    let gateway = Gateway::start(Mode::Folders);
    (0..1000)
        .for_each(|number| gateway.user.save(&format!("{}/{number}", number % 10), noise(number)));
    let left = gateway.shell(
        "export RCLONE_S3_PROVIDER=Other RCLONE_S3_ENV_AUTH=true RCLONE_S3_ENDPOINT=$GATEWAY
        $GHOSTOR tokens get 16 >&2
        rclone copy alice.files :s3:files
        $GHOSTOR sync files synced >&2
        diff -r -x .ghostor alice.files synced
        $GHOSTOR tokens balance",
    );
    let (snapshots, stored) = (gateway.user.snapshots(&[]).len(), gateway.user.stored_bytes());
    println!("{snapshots} commits, {stored} bytes");
    assert!(left == "15" && snapshots < 1000, "{left} tokens are left after {snapshots} commits");
}

#[test]
#[ignore = "needs restic"]
fn after_a_lost_laptop_the_phrase_brings_back_a_restic_repository() {
    const RESTIC: &str = "export RESTIC_REPOSITORY=s3:$GATEWAY/backups RESTIC_PASSWORD=password";
    let gateway = Gateway::start(Mode::Folders);
    gateway.write_tree(120);
    gateway.shell(&format!("{RESTIC}; restic init; restic backup tree; rm -r .cache"));
    let Gateway { process, user, cluster, .. } = gateway;
    drop(process);
    let new = cluster.device("new", &user, &cluster.address);
    std::fs::remove_dir_all(user.home).unwrap();
    assert_eq!(new.ok(&["folder", "list"]), "backups");
    let gateway = Gateway::of(new, cluster, Mode::Folders);
    gateway.shell(&format!(
        "{RESTIC}; restic check --read-data; restic restore latest --target restored; diff -r tree restored/tree"
    ));
    gateway.verify();
}
