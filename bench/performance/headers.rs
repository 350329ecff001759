//! What the size of an ACL costs the owner who changes it, and each member on every call.

use std::time::Instant;

use anyhow::{Context, Result};
use ghostor_load::Table;
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Access, Acl, CheckedHeader, Header, Seed};

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::Plan;
use crate::stage::Stage;

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let (server, member) = (Stage::start("")?.address.server, Seed::generate());
    let owner = Seed::generate().owner_keys(server, &"chart".parse()?);
    let (secret, mut table) = (member.exchange_secret(), Table::new("Members"));
    for _ in 0..plan.runs {
        let mut smallest = None;
        for members in [1, 10, 100, 1000] {
            let others = (1..members).map(|_| Seed::generate().user_id());
            let acl: Acl = others.chain([member.user_id()]).map(|id| (id, Access::Read)).collect();
            let start = Instant::now();
            let bytes = borsh::to_vec(&Header::seal(&owner, None, &acl)?.0)?;
            let sealing = start.elapsed().as_secs_f64() * 1e3;

            // From the bytes that arrive to the keys: decoding, signature, and one Diffie-Hellman.
            let start = Instant::now();
            for _ in 0..plan.header_openings {
                let signed: Signed<Header> = borsh::from_slice(&bytes)?;
                let header = CheckedHeader::new(&signed, server, owner.object())?;
                header.unlock(&secret)?.context("the member has no slot")?;
            }
            let opening = (start.elapsed() / plan.header_openings).as_secs_f64() * 1e6;
            let (row, ratio) = (members.to_string(), opening / *smallest.get_or_insert(opening));
            table.record(
                &row,
                &[("Header, kB", bytes.len() as f64 / 1e3), ("Sealing, ms", sealing)],
            );
            table.record(&row, &[("Opening, µs", opening), ("× one member's", ratio)]);
        }
    }
    let what = "Opening a header of 1,000 members, × one of 1";
    report.aim(what, &table, ["1000", "× one member's"], AtMost(3.0))?;
    report.tables.push(table);
    Ok(())
}
