//! The operator's vouchers and members.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use ghostor_server::Member;
use serde_json::json;

use crate::args::MemberCommand;
use crate::output::Output;

pub async fn voucher(data: &Path, tokens: u32, output: Output) -> Result<()> {
    let code = ghostor_server::mint_voucher(data, tokens).await?.to_string();
    Ok(output.result(json!({ "code": code, "tokens": tokens }), [&code])?)
}

pub async fn member(command: MemberCommand, output: Output) -> Result<()> {
    match command {
        MemberCommand::Add { folder, name, tokens, every } => {
            let code = ghostor_server::enrol(&folder.data, &name, tokens, every).await?.to_string();
            output.result(json!({ "name": name, "code": code }), [&code])?;
        }
        MemberCommand::End { folder, name } => {
            ghostor_server::end_membership(&folder.data, &name).await?;
            output.done(json!({ "name": name }), &format!("ended the membership of {name}"))?;
        }
        MemberCommand::List(folder) => {
            let members = ghostor_server::members(&folder.data).await?;
            let line = |Member { name, tokens, period_seconds, left, .. }: &Member| {
                let period = humantime::format_duration(Duration::from_secs(*period_seconds));
                format!("{name}: {left} left of {tokens} every {period}")
            };
            output.result(json!({ "members": members }), members.iter().map(line))?;
        }
    }
    Ok(())
}
