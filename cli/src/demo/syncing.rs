//! The demo's first part: two devices, one folder, and a conflict.

use std::fs;

use anyhow::{Result, bail, ensure};
use ghostor_sdk::folder::SyncOptions;
use ghostor_sdk::{InitOptions, User};

use super::stage::Stage;

const FOLDER: &str = "papers";
const FILE: &str = "todo.txt";
const EDITS: [&str; 2] = ["Call the clinic on Monday.\n", "Call the clinic on Friday.\n"];

pub async fn tell(stage: &Stage) -> Result<Vec<String>> {
    let laptop = stage.user("laptop").await?;
    let on_laptop = laptop.folders().create(FOLDER).await?.into_inner();
    let (here, there) = (stage.home("laptop-papers"), stage.home("desktop-papers"));
    fs::create_dir_all(here.join("2026"))?;
    fs::write(here.join(FILE), "Call the clinic.\n")?;
    fs::write(here.join("2026/chart.txt"), "Allergic to penicillin.\n")?;
    let options = SyncOptions::default();
    let sent = on_laptop.sync(&here, options).await?;
    laptop.sync_catalog().await?;
    let files = sent.steps.iter().filter(|step| !step.is_directory).count();
    let mut lines = vec![format!("Bob syncs a directory with {files} files from his laptop.")];

    let recover = InitOptions::default().recover(&laptop.phrase());
    let desktop = User::init_with(stage.home("desktop"), &stage.address, recover).await?;
    let [found] = &desktop.folders().list().await?[..] else { bail!("the folder was not found") };
    let on_desktop = desktop.folders().open(&found.name)?;
    ensure!(
        on_desktop.sync(&there, options).await?.steps.len() == sent.steps.len(),
        "files are missing"
    );
    lines.push(format!(
        "His desktop has only his phrase. It finds `{}`, and gets them all.",
        found.name
    ));

    fs::write(here.join(FILE), EDITS[0]).and(fs::write(there.join(FILE), EDITS[1]))?;
    let first = on_laptop.sync(&here, options).await?;
    let second = on_desktop.sync(&there, options).await?;
    let ([], [conflict]) = (&first.conflicts[..], &second.conflicts[..]) else {
        bail!("there was not just one conflict");
    };
    let copy = conflict.copy.to_string();
    ensure!(on_laptop.sync(&here, options).await?.left_out.is_empty(), "something was left out");
    for directory in [here, there] {
        let read = |name| fs::read_to_string(directory.join(name));
        ensure!([read(FILE)?, read(&copy)?] == EDITS, "an edit was lost");
    }
    lines
        .push(format!("He edits {FILE} on both. Each ends with the laptop's version, and {copy}."));
    Ok(lines)
}
