//! Times a read under each linkability setting. `linkability.sh` gives it a network and a server.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ghostor_sdk::{Address, InitOptions, Linkability, User};

const OBJECTS: usize = 5;
const CALLS: usize = 50;
const CONTENT: [u8; 1024] = [7; 1024];

#[tokio::main]
async fn main() -> Result<()> {
    let [_, address, tor_config, proxy] = &std::env::args().collect::<Vec<_>>()[..] else {
        bail!("run bench/linkability.sh");
    };
    let address: Address = address.parse()?;
    println!("| Transport | Linkability | Median | 90th percentile |\n|---|---|---|---|");
    for (transport, options) in [
        ("built-in Tor", InitOptions::default().tor_config(tor_config)),
        ("`--socks`", InitOptions::default().socks(proxy.parse()?)),
    ] {
        let home = tempfile::tempdir()?;
        let user = User::init_with(home.path(), &address, options).await?;
        for object in 0..OBJECTS {
            user.put(&object.to_string(), CONTENT).await?;
        }
        for (name, linkability) in [
            ("per call", Linkability::PerCall),
            ("per object", Linkability::PerObject),
            ("pseudonym", Linkability::Pseudonym("bench".into())),
        ] {
            let times = sorted_times(&user.with_linkability(linkability)).await?;
            let [median, slow] = [50, 90].map(|percent| times[CALLS * percent / 100].as_millis());
            println!("| {transport} | {name} | {median} ms | {slow} ms |");
        }
    }
    Ok(())
}

async fn sorted_times(user: &User) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    for call in 0..CALLS {
        let start = Instant::now();
        let object = user.get(&(call % OBJECTS).to_string()).await?;
        times.push(start.elapsed());
        ensure!(object.bytes == CONTENT, "other content came back");
    }
    times.sort();
    Ok(times)
}
