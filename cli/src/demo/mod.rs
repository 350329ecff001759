//! `ghostor demo`: the whole job on loopback. Each line reports a call that has just been made,
//! and the demo fails if one does not end as the story needs.

mod stage;
mod syncing;

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ghostor_io::files;
use ghostor_sdk::{Access, Error, Link, User, UserId};
use ghostor_verifier::{Report, Verdict, Verifier, check_proof};
use serde_json::json;

use crate::output::Output;
use stage::Stage;

const NAME: &str = "health-record";
const SAMPLE: &str =
    r#"{"patient": "Alice", "allergies": ["penicillin"], "blood_pressure": "128/84"}"#;
const DOCTORS_NOTE: &str = "\nSeen today. No penicillin; recheck blood pressure in three months.\n";
const MAX_RECORD_BYTES: u64 = 256 << 20;

pub async fn run(file: Option<PathBuf>, output: Output) -> Result<()> {
    let record = file.as_deref().map_or(Ok(SAMPLE.into()), read_record)?;
    let mut story = Story { stage: Stage::set().await?, output, lines: Vec::new() };
    let result = story.tell(&record).await;
    story.stage.strike().await;
    let offence = result?;
    Ok(output.result::<&str>(json!({ "story": story.lines, "offence": offence }), [])?)
}

fn read_record(path: &Path) -> Result<Vec<u8>> {
    let mut record = Vec::new();
    let file = std::fs::File::open(path).map_err(files::at(path))?;
    file.take(MAX_RECORD_BYTES + 1).read_to_end(&mut record).map_err(files::at(path))?;
    ensure!(
        record.len() as u64 <= MAX_RECORD_BYTES,
        "the demo takes 256 MiB at most; `ghostor put` takes more"
    );
    Ok(record)
}

struct Story {
    stage: Stage,
    output: Output,
    lines: Vec<String>,
}

impl Story {
    /// Returns the offence that was proven.
    async fn tell(&mut self, record: &[u8]) -> Result<&'static str> {
        let (ledger, server) = (self.stage.ledger_url.clone(), self.stage.address.endpoint.clone());
        self.say(format!(
            "A ledger runs at {ledger} and a server at {server}, on loopback and without Tor."
        ))?;
        let alice = self.stage.user("alice").await?;
        let doctor = self.stage.user("doctor").await?;
        let insurer = self.stage.user("insurer").await?;
        let stranger = self.stage.user("stranger").await?;

        self.say("\nThe same files on two devices")?;
        for line in syncing::tell(&self.stage).await? {
            self.say(format!("  {line}"))?;
        }

        self.say("\nSharing, and checking the server")?;
        let link = self.share(&alice, &doctor, record).await?;
        self.keep_out(&alice, &insurer, &stranger, &link).await?;

        let epoch = self.stage.close_epoch().await?;
        let verdict = self.verify("alice").await?.verdict;
        ensure!(verdict == Verdict::Verified, "an honest epoch came out as {verdict}");
        self.say(format!("  Epoch {epoch} ends, and its checkpoint goes on the ledger."))?;
        self.say(format!("  Alice's verifier says: {verdict}."))?;

        self.say("\nWhat the server saw")?;
        let ids = [&alice, &doctor, &insurer, &stranger].map(User::id);
        self.show_servers_view(&link, record, &ids).await?;

        self.say("\nThe server cheats")?;
        self.roll_back(&alice, &doctor, record).await
    }

    async fn share(&mut self, alice: &User, doctor: &User, record: &[u8]) -> Result<Link> {
        let size = alice.put(NAME, record).await?.size;
        self.say(format!(
            "  Alice stores her health record ({size} bytes), and pays with a blind token."
        ))?;
        let link = alice.share(NAME, &doctor.id(), Access::Write).await?.into_inner();
        doctor.add(NAME, &link).await?;
        let read = doctor.get(NAME).await?;
        ensure!(read.bytes == record, "the doctor read something else");
        self.say(format!(
            "  She shares it with her doctor, who reads the same {} bytes.",
            read.bytes.len()
        ))?;

        let updated = [record, DOCTORS_NOTE.as_bytes()].concat();
        doctor.put(NAME, &updated).await?;
        let read = alice.get(NAME).await?;
        ensure!(read.bytes == updated, "Alice did not see the doctor's note");
        let info = &read.info;
        self.say(format!(
            "  The doctor adds a note. Alice sees it: version {}, {} bytes.",
            info.version, info.size
        ))?;
        Ok(link)
    }

    async fn keep_out(
        &mut self,
        alice: &User,
        insurer: &User,
        stranger: &User,
        link: &Link,
    ) -> Result<()> {
        stranger.add(NAME, link).await?;
        self.say(format!(
            "  A stranger finds the link and tries it: {}",
            shut_out(stranger).await?
        ))?;
        alice.share(NAME, &insurer.id(), Access::Read).await?;
        insurer.add(NAME, link).await?;
        let size = insurer.get(NAME).await?.info.size;
        self.say(format!("  Alice lets her insurer read it ({size} bytes), then revokes that."))?;
        alice.revoke(NAME, &insurer.id()).await?;
        self.say(format!("  The insurer tries again: {}", shut_out(insurer).await?))
    }

    async fn show_servers_view(
        &mut self,
        link: &Link,
        record: &[u8],
        ids: &[UserId],
    ) -> Result<()> {
        let operations = self.stage.operations("alice", link.object).await?;
        self.say(format!("  One object, {},", link.object))?;
        self.say(format!(
            "  and these requests, from nobody in particular: {}.",
            operations.join(" ")
        ))?;

        // Not just any piece of the record: a run of zeros, say, is in every file.
        let excerpt = record.chunks_exact(32).find(|piece| BTreeSet::from_iter(*piece).len() > 12);
        let mut secrets: Vec<Vec<u8>> = vec![NAME.into(), DOCTORS_NOTE.into()];
        secrets.extend(excerpt.map(Vec::from));
        secrets.extend(ids.iter().flat_map(|id| [id.as_bytes().to_vec(), id.to_string().into()]));
        let (files, hits) = self.stage.search_servers_folder(&secrets).await?;
        ensure!(hits == 0, "the server's folder holds something that it should not");
        self.say(format!(
            "  The text, the name and the users' ids are in its {files} files {hits} times."
        ))
    }

    async fn roll_back(
        &mut self,
        alice: &User,
        doctor: &User,
        record: &[u8],
    ) -> Result<&'static str> {
        self.stage.back_up().await?;
        self.say("  The operator copies the server's folder.")?;
        let corrected = alice.put(NAME, [record, b"\nAlso allergic to latex.\n"].concat()).await?;
        let version = corrected.version.unwrap_or_default();
        self.say(format!(
            "  Alice adds an allergy, and gets a signed receipt for version {version}."
        ))?;
        self.stage.restore().await?;
        let stale = doctor.get(NAME).await?.info.version;
        ensure!(stale < version, "the rollback did not take");
        self.say(format!(
            "  The operator puts the copy back. The doctor reads version {stale}, and cannot tell."
        ))?;

        let epoch = self.stage.close_epoch().await?;
        let report = self.verify("alice").await?;
        let proof = report.alarms.iter().find_map(|alarm| alarm.proof.as_ref());
        let proof = files::read_small(proof.context("the rollback was not proven")?)?;
        self.say(format!("  Epoch {epoch} ends. Alice's verifier says: {}.", report.verdict))?;
        let finding = check_proof(&proof)?;
        self.say(format!(
            "  Its proof has {} bytes, and anyone can check it offline:",
            proof.len()
        ))?;
        finding
            .story
            .split_inclusive(". ")
            .try_for_each(|sentence| self.say(format!("    {}", sentence.trim())))?;
        Ok(finding.offence)
    }

    async fn verify(&self, who: &str) -> Result<Report> {
        Ok(Verifier::open(self.stage.home(who)).await?.verify().await?)
    }

    fn say(&mut self, text: impl Into<String>) -> Result<()> {
        let text = text.into();
        if !self.output.json {
            self.output.result(json!(null), text.split('\n'))?;
        }
        self.lines.push(text.trim().into());
        Ok(())
    }
}

async fn shut_out(user: &User) -> Result<String> {
    match user.get(NAME).await {
        Err(error @ Error::NoAccess(_)) => {
            Ok(format!("\"{}\".", error.to_string().split(';').next().unwrap_or_default()))
        }
        Err(other) => Err(other.into()),
        Ok(_) => bail!("someone without access read the record"),
    }
}
