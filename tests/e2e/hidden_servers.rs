//! What the manual tells an operator about being reached, and whether the ledger learns where an onion
//! server is. No Tor runs here, so a command that takes it fails.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::process::{Cluster, Ran, ghostor};
use crate::support::tap::{listen, relay};
use crate::transports::NOBODYS_ONION;

const OPERATING: &str = include_str!("../../docs/operating.md");
const SCALING: &str = include_str!("../../docs/scaling.md");
const TOOK_TOR: &str = "cannot reach the Tor network";
const WENT_DIRECTLY: &str = "without Tor, so it sees this machine's IP address";

/// The URL of a front for the cluster's ledger that does not count as loopback, and its visits.
fn far_ledger(cluster: &Cluster) -> (String, Arc<AtomicUsize>) {
    let ledger = cluster.ledger_url.as_ref().unwrap().replace("http://", "");
    let visits = Arc::<AtomicUsize>::default();
    let counter = visits.clone();
    let place = listen(move |client| {
        counter.fetch_add(1, SeqCst);
        relay(client, std::net::TcpStream::connect(&ledger).unwrap());
    });
    (format!("http://{}", place.replace("127.0.0.1", "0.0.0.0")), visits)
}

fn run(data: &Path, url: &str, args: &[&str]) -> Ran {
    let mut command = ghostor();
    command.args(args).env("GHOSTOR_SERVER_DATA", data).env("GHOSTOR_SERVER_LEDGER", url);
    Ran::of(command.env("GHOSTOR_SERVER_TOR_TIMEOUT", "1s"), "11".repeat(32).as_bytes())
}

#[test]
fn every_recipe_for_an_onion_server_deploys_through_tor() {
    let cluster = Cluster::start();
    let (url, visits) = far_ledger(&cluster);
    let recipes = OPERATING.lines().filter_map(|line| line.split_once("ghostor ledger deploy "));
    let recipes: Vec<_> = recipes.map(|(_, flags)| flags).collect();
    assert_eq!(recipes.len(), 3);
    for (number, flags) in recipes.into_iter().enumerate() {
        let (data, deploy) =
            (cluster.path(&number.to_string()), ["ledger", "deploy", "--rpc", &url, "--key", "-"]);
        let way = flags.split(' ').filter(|flag| *flag == "--tor");
        run(&data, &url, &deploy.into_iter().chain(way).collect::<Vec<_>>()).fails_with(TOOK_TOR);
        // The folder remembers.
        run(&data, &url, &deploy).fails_with(TOOK_TOR);
    }
    assert_eq!(visits.load(SeqCst), 0);
}

#[test]
fn a_folder_that_has_had_an_onion_address_goes_directly_only_if_told_to() {
    let mut cluster = Cluster::with_settings(&format!("advertise = '{NOBODYS_ONION}:7400'"));
    let (url, visits) = far_ledger(&cluster);
    cluster.stop();
    let backup = cluster.path("backup");
    cluster.admin("backup", "data", &[backup.to_str().unwrap()]).exits(0);
    cluster.admin("restore", "restored", &[backup.to_str().unwrap()]).exits(0);
    // As the first release left it, with only its address to go by.
    let _ = std::fs::remove_file(cluster.path("data/hidden"));

    for data in ["data", "restored"].map(|name| cluster.path(name)) {
        run(&data, &url, &["ledger", "status"]).fails_with(TOOK_TOR);
    }
    let data = cluster.path("restored");
    let checked = run(&data, &url, &["server", "check", "--listen", "127.0.0.1:0"]);
    assert!(checked.text().contains(TOOK_TOR), "{checked:?}");
    assert_eq!(visits.load(SeqCst), 0);

    let told = run(&data, &url, &["ledger", "status", "--direct"]).exits(0);
    assert!(told.stderr.contains(WENT_DIRECTLY) && visits.load(SeqCst) > 0);
}

#[test]
fn a_command_that_reaches_the_ledger_directly_says_so() {
    let cluster = Cluster::start();
    let status = |url: &str| run(&cluster.path("data"), url, &["ledger", "status"]).exits(0).stderr;
    assert!(status(&far_ledger(&cluster).0).contains(WENT_DIRECTLY));
    assert_eq!(status(cluster.ledger_url.as_ref().unwrap()), "");
}

#[test]
fn the_manual_advises_ports_that_tor_exits_allow_and_a_server_warns_of_others() {
    let is_warned = |place: &str| {
        let cluster = Cluster::at("127.0.0.1:0", None, &format!("advertise = '{place}'"));
        cluster.log().contains("Tor exits may be closed")
    };
    assert!(is_warned("server.invalid:7400") && !is_warned(&format!("{NOBODYS_ONION}:7400")));
    let manual = [OPERATING, SCALING, include_str!("../../deploy/server.toml")].concat();
    let advised = manual.split("advertise = \"").skip(1).filter_map(|rest| rest.split('"').next());
    let public = advised.filter(|place| !place.contains(".onion"));
    let ports: Vec<_> = public.map(|place| place.split_once(':').unwrap().1).collect();
    assert_eq!(ports.len(), 3);
    for port in ports {
        assert!(!is_warned(&format!("server.invalid:{port}")), "{port}");
    }
}
