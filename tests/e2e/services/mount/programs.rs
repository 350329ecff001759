//! Ordinary programs. Each result is looked at again from another device.

use super::*;

fn works(work: &str, check: &str) {
    for level in [EVENTUAL, SEQUENTIAL] {
        let cluster = Cluster::start();
        let [one, other] = devices(&cluster);
        let mount = one.mount(&[level]);
        mount.shell(&format!("{work}\n{check}"));
        mount.unmount(0);
        other.mount(&[]).shell(check);
        cluster.close_epoch();
        one.run(&["verify"]).exits(0);
    }
}

const TREE: &str = "mkdir -p tree/{empty,a/b/c,'ü and space'}
    for n in $(seq 20); do head -c $((n * n * 97)) /dev/urandom > tree/a/b/$n; done
    head -c 9M /dev/urandom > tree/large; : > tree/nothing; echo 'echo ran' > tree/run; chmod +x tree/run
    ln -s a/b/1 tree/link; touch -d '1969-07-20 20:17:40.5' tree/a/b/2\n";

#[test]
#[ignore = "needs FUSE"]
fn git_clones_commits_and_finds_no_fault() {
    let work =
        "git config --global user.name Alice; git config --global user.email alice@example.org
        git -C tree init -q; git -C tree add .; git -C tree commit -qm first
        git clone -q file://$PWD/tree $M/clone; cd $M/clone
        echo more >> a/b/3; git mv a/b/4 four; git commit -qam second; git gc -q";
    let check = "cd $M/clone; git fsck --strict; [ -z \"$(git status --porcelain)\" ]
        [ $(git rev-list --count HEAD) = 2 ]";
    works(&format!("{TREE}{work}"), check);
}

#[test]
#[ignore = "needs FUSE"]
fn tar_unpacks_what_it_packed() {
    let check = "diff -r --no-dereference tree $M/tree; [ $($M/tree/run) = ran ]
        facts() { (cd $1; find . -printf '%p %y %T@\\n' | sort); }; diff <(facts tree) <(facts $M/tree)";
    works(&format!("{TREE}tar -c --format=posix tree | tar -x -C $M"), check);
}

#[test]
#[ignore = "needs FUSE"]
fn a_second_rsync_copies_nothing() {
    let check = "[ -z \"$(rsync -ai tree $M | tee /dev/stderr)\" ]; diff -r tree $M/tree";
    works(&format!("umask 022; {TREE}rsync -a tree $M"), check);
}

#[test]
#[ignore = "needs FUSE"]
fn an_sqlite_database_stays_whole() {
    let work = "for mode in delete wal; do sqlite3 $M/$mode.db \"PRAGMA journal_mode = $mode;
        PRAGMA mmap_size = 99999999; CREATE TABLE t (n INTEGER PRIMARY KEY, b); CREATE INDEX i ON t (b);
        INSERT INTO t SELECT value, randomblob(600) FROM generate_series(1, 6000);
        UPDATE t SET b = randomblob(9) WHERE n % 500 = 1; DELETE FROM t WHERE n % 3 = 0; VACUUM\"; done";
    let check = "for mode in delete wal; do
        [ $(sqlite3 $M/$mode.db 'PRAGMA integrity_check; SELECT count(*) FROM t' | paste -sd,) = ok,4000 ]; done";
    works(work, check);
}

#[test]
#[ignore = "needs FUSE"]
fn vim_saves_by_renaming_and_in_place() {
    let work = "echo one > $M/notes; for copy in no yes; do
        vim -u NONE -es -c \"set nocompatible swapfile updatecount=1 writebackup backupskip= backupcopy=$copy\" \\
        -c \"normal! Go$copy\" -c wq $M/notes; done";
    works(work, "[ $(paste -sd, $M/notes) = one,no,yes ]; [ $(ls -A $M) = notes ]");
}

#[test]
#[ignore = "needs FUSE"]
fn mappings_deleted_files_inode_numbers_and_what_is_not_supported() {
    let work = "cd $M; head -c 9000 /dev/zero > mapped
        python3 -c 'import mmap; f = open(\"mapped\", \"r+b\"); m = mmap.mmap(f.fileno(), 0); m[8000:8002] = b\"hi\"; m.flush()'
        echo kept > gone; exec 3< gone; rm gone; [ $(cat <&3) = kept ]
        echo x > old; before=$(stat -c %i old); mv old new; [ $(stat -c %i new) = $before ]
        stat -c %i mapped > $HOME/number; chown 0:0 new; flock new true
        for refused in 'ln new hard' 'mkfifo pipe'; do [[ $($refused 2>&1) = *'not permitted' ]]; done";
    let check =
        "[ $(tr -d '\\0' < $M/mapped) = hi ]; [ $(stat -c %i $M/mapped) = $(cat $HOME/number) ]
        [ $(stat -f -c %a $M) -gt 0 ]";
    works(work, check);
}
