//! Measures a running server from here, as a user who is made for the purpose and then discarded.

use std::sync::Arc;

use anyhow::{Result, ensure};
use ghostor_load::{Dataset, Mix, Table};
use ghostor_sdk::{Linkability, User};
use ghostor_verifier::{Verdict, Verifier};
use serde_json::json;

use super::user::options_for;
use crate::args::Bench;
use crate::input;
use crate::output::{Exit, Output, counting_bar, spinner};

const MIXES: [Mix; 7] = [Mix::GET, Mix::PUT, Mix::HOT, Mix::A, Mix::B, Mix::C, Mix::D];

pub async fn run(args: Bench, linkability: Linkability, output: Output) -> Result<Exit> {
    let (home, address) = (tempfile::tempdir()?, input::parse(&args.address)?);
    let user = User::init_with(home.path(), &address, options_for(&args.reach)).await?;
    let user = user.with_linkability(linkability);
    let measured = measure(&user, &args).await;
    // After a failure too: nobody else could ever delete them.
    let removed = remove_all(&user).await;
    let table = measured.and_then(|table| removed.map(|()| table))?;

    let verifier = Verifier::open(home.path()).await?;
    let checking = spinner(if args.wait { "waiting for the epoch to end" } else { "verifying" });
    let report =
        if args.wait { verifier.verify_and_wait().await } else { verifier.verify().await }?;
    drop(checking);
    let verdict = report.verdict.to_string();
    let mut lines = table.lines();
    lines.push(format!("every read was checked; verification: {verdict}"));
    lines.extend(report.alarms.iter().map(|alarm| format!("alarm: {}", alarm.message)));
    if report.verdict > Verdict::Pending {
        lines.push(format!("the evidence is kept in {}", home.keep().display()));
    }
    output.result(json!({ "table": table.json(), "verdict": verdict }), lines)?;
    Ok(if report.verdict == Verdict::Pending { Exit::Done } else { report.verdict.into() })
}

async fn measure(user: &User, args: &Bench) -> Result<Table> {
    let [objects, callers, operations, runs] =
        [args.objects, args.callers, args.operations, args.runs].map(|count| count.get() as usize);
    ensure!((16..=64 << 20).contains(&args.size), "--size must be from 16 to 67108864 (64 MiB)");
    ensure!(callers <= 1024, "--callers must be 1024 or less");
    let fetching = spinner("earning tokens");
    user.fetch_tokens(objects as u64 + Mix::D.tokens_for(operations * runs)).await?;
    drop(fetching);

    let dataset = Dataset::new(Arc::new(user.clone()), "", args.size, 0);
    let mut table = Table::new(format!("{} bytes, {callers} callers", args.size));
    let repeated = (0..runs).flat_map(|_| MIXES.map(|mix| (mix, operations)));
    let bar = counting_bar((1 + runs * MIXES.len()) as u64);
    for (mix, operations) in [(Mix::CREATE, objects)].into_iter().chain(repeated) {
        let run = dataset.run(mix, callers, operations).await?;
        let (rate, median, slow) = (run.per_second(), run.millis(50), run.millis(99));
        table.record(mix.name, &[("Calls/s", rate), ("Median, ms", median), ("99%, ms", slow)]);
        bar.inc(1);
    }
    Ok(table)
}

async fn remove_all(user: &User) -> Result<()> {
    let _removing = spinner("deleting the objects");
    for listed in user.list("").await? {
        user.delete(&listed.name).await?;
    }
    Ok(())
}
