//! One folder through three processes. `GHOSTOR_ROUNDS` says how often one is killed.

use super::fleet::Fleet;
use crate::folders::crowd::Crowd;

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn eight_writers_and_a_pruner_lose_nothing_while_clients_and_processes_are_killed() {
    let mut fleet = Fleet::start("epoch = '1s'\n");
    let crowd = Crowd::gather(&fleet.cluster, &fleet.addresses);
    let written = crowd.work(true, |round| fleet.try_restart(round % 3).unwrap());
    crowd.require_whole(&written, || ());
    fleet.admin(1, "scrub", &[]).exits(0);
}
