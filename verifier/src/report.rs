//! Where verification stands, read from the home.

use std::collections::HashMap;

use ghostor_sdk::internal::{Home, Watched};
use ghostor_sdk::{Epoch, Error, ObjectId, ServerId};
use serde_json::{Value, json};

use crate::{Alarm, Verdict};

/// The state of every watched object.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The worst of the objects' and the alarms' verdicts.
    pub verdict: Verdict,
    /// The server that it is about.
    pub server: ServerId,
    /// True if the server hosts its own ledger, and so could show others another past.
    pub hosted_ledger: bool,
    /// The last epoch that was seen to be final.
    pub final_epoch: Option<Epoch>,
    /// Why the ledger could not be read, if it could not.
    pub ledger_delay: Option<String>,
    /// In the order of their names.
    pub objects: Vec<ObjectStatus>,
    /// Those that are unacknowledged or have a proof.
    pub alarms: Vec<Alarm>,
    /// The changes of unknown outcome that this pass settled.
    pub settled: Vec<SettledChange>,
}

/// Where one object stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ObjectStatus {
    /// The object.
    pub object: ObjectId,
    /// This home's name for it.
    pub name: Option<String>,
    /// Its verdict.
    pub verdict: Verdict,
    /// The last epoch in which its history has passed.
    pub verified_through: Option<Epoch>,
    /// How many of the home's records about it await a check.
    pub pending: u64,
    /// The epoch that must be final before all of them can be checked.
    pub awaits_epoch: Option<Epoch>,
    /// Why its history could not be fetched, if it could not.
    pub delay: Option<String>,
}

/// A change that failed with [`Error::OutcomeUnknown`], or whose process died, and what came of it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SettledChange {
    /// The object.
    pub object: ObjectId,
    /// This home's name for it.
    pub name: Option<String>,
    /// `CREATE`, `COMMIT`, `SET_ACL` or `DELETE`.
    pub operation: &'static str,
    /// The epoch that it was sent in.
    pub epoch: Epoch,
    /// If it did not, it never will.
    pub took_effect: bool,
}

/// What a pass has to say beyond what it leaves in the home.
#[derive(Default)]
pub struct Remarks {
    /// Why an object, or with `None` the ledger, could not be reached.
    pub delays: HashMap<Option<ObjectId>, String>,
    pub settled: Vec<SettledChange>,
}

pub async fn build(home: &Home, remarks: Remarks) -> Result<Report, Error> {
    let Remarks { mut delays, settled } = remarks;
    // The alarms last: evidence that has gone from the list by then was verified, or has its alarm.
    let (watchlist, mark) = (home.watchlist().await?, home.ledger_mark().await?);
    let alarms = home.alarms().await?;
    let final_epoch = mark.newest.map(|(checkpoint, _)| checkpoint.claim().epoch);
    let mut delay = |about, since: Option<u64>| {
        since.map(|_| delays.remove(&about).unwrap_or("it did not answer in the last pass".into()))
    };
    let ledger_delay = delay(None, mark.away_since);
    let is_ledger_read = final_epoch.is_some() && ledger_delay.is_none();
    let least = if is_ledger_read { Verdict::Verified } else { Verdict::Pending };

    let status = |watched: Watched| {
        let Watched { object, name, verified_through, statement_epochs, .. } = watched;
        let is_behind = watched.watch_from.is_some_and(|from| Some(from) <= final_epoch)
            || statement_epochs.is_some()
            || verified_through.is_none();
        let concerning = alarms.iter().filter(|alarm| alarm.object.is_none_or(|o| o == object));
        let own = if is_behind { Verdict::Pending } else { least };
        ObjectStatus {
            verdict: concerning.map(Alarm::verdict).fold(own, Verdict::max),
            pending: watched.statements,
            awaits_epoch: statement_epochs.map(|(_, last)| last),
            delay: delay(Some(object), watched.stalled_since),
            object,
            name,
            verified_through,
        }
    };
    let objects: Vec<ObjectStatus> = watchlist.into_iter().map(status).collect();
    let verdicts =
        objects.iter().map(|object| object.verdict).chain(alarms.iter().map(Alarm::verdict));
    Ok(Report {
        verdict: verdicts.fold(least, Verdict::max),
        server: home.server().id(),
        hosted_ledger: home.server().descriptor().ledger.is_hosted(),
        final_epoch,
        ledger_delay,
        objects,
        alarms,
        settled,
    })
}

impl Report {
    /// Whether the ledger, or the server for some object, was away.
    pub fn is_delayed(&self) -> bool {
        self.ledger_delay.is_some() || self.objects.iter().any(|object| object.delay.is_some())
    }

    /// The report as `ghostor verify --json` prints it.
    pub fn to_json(&self) -> Value {
        let number = |epoch: Option<Epoch>| epoch.map(|epoch| epoch.0);
        let object = |status: &ObjectStatus| {
            json!({
                "name": status.name,
                "object_id": status.object.to_string(),
                "verdict": status.verdict.to_string(),
                "verified_through": number(status.verified_through),
                "pending": status.pending,
                "awaits_epoch": number(status.awaits_epoch),
                "delay": status.delay,
            })
        };
        let alarm = |alarm| alarm_json(self.server, alarm);
        let change = |change: &SettledChange| {
            json!({
                "name": change.name,
                "object_id": change.object.to_string(),
                "operation": change.operation,
                "epoch": change.epoch.0,
                "took_effect": change.took_effect,
            })
        };
        json!({
            "format": 1,
            "verdict": self.verdict.to_string(),
            "server_id": self.server.to_string(),
            "hosted_ledger": self.hosted_ledger,
            "final_epoch": number(self.final_epoch),
            "ledger_delay": self.ledger_delay,
            "objects": self.objects.iter().map(object).collect::<Value>(),
            "alarms": self.alarms.iter().map(alarm).collect::<Value>(),
            "settled": self.settled.iter().map(change).collect::<Value>(),
        })
    }
}

pub fn alarm_json(server: ServerId, alarm: &Alarm) -> Value {
    json!({
        "format": 1,
        "id": alarm.id,
        "verdict": alarm.verdict().to_string(),
        "cause": alarm.cause,
        "message": alarm.message,
        "server_id": server.to_string(),
        "object_id": alarm.object.map(|object| object.to_string()),
        "name": alarm.name,
        "proof": alarm.proof.as_ref().map(|path| path.to_string_lossy()),
        "raised_at": alarm.raised_at,
        "acknowledged": alarm.acknowledged,
    })
}
