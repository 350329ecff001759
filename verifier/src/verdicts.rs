//! The calls that end in a report: one pass, passes until there is a verdict, or none.

use std::collections::HashSet;
use std::time::Duration;

use ghostor_sdk::{Error, ObjectId};

use crate::pass::{self, Scope};
use crate::report::{self, Remarks};
use crate::{Report, Verdict, Verifier};

const LEDGER_POLL: Duration = Duration::from_millis(250);
const SLOWEST_LEDGER_POLL: Duration = Duration::from_secs(15);

impl Verifier {
    /// One pass over every watched object, up to the last epoch that is final.
    pub async fn verify(&self) -> Result<Report, Error> {
        self.pass(Scope::All).await
    }

    /// Like [`Verifier::verify`], but first waits until all that the home has done so far can be
    /// checked. The verdict is on that, and is not pending: at worst it comes at the deadline. What
    /// applications have done meanwhile may still show as pending among the objects.
    pub async fn verify_and_wait(&self) -> Result<Report, Error> {
        let watchlist = self.home.watchlist().await?;
        let epochs = watchlist.iter().filter_map(|watched| watched.statement_epochs);
        let horizon = Some(epochs.map(|(_, last)| last).max().unwrap_or_default());
        let awaited: HashSet<ObjectId> = watchlist.iter().map(|watched| watched.object).collect();
        let mut pause = LEDGER_POLL;
        loop {
            let report = self.verify().await?;
            let mut objects =
                report.objects.iter().filter(|status| awaited.contains(&status.object));
            let has_caught_up = !report.is_delayed()
                && report.final_epoch >= horizon
                && objects.all(|status| status.verified_through >= horizon);
            match report.verdict {
                Verdict::Pending if has_caught_up => {
                    return Ok(Report { verdict: Verdict::Verified, ..report });
                }
                Verdict::Pending => tokio::time::sleep(pause).await,
                _ => return Ok(report),
            }
            pause = pause.mul_f32(1.2).min(SLOWEST_LEDGER_POLL);
        }
    }

    /// What the passes so far have found. Nothing is sent.
    pub async fn status(&self) -> Result<Report, Error> {
        report::build(&self.home, Remarks::default()).await
    }

    pub(crate) async fn pass(&self, scope: Scope) -> Result<Report, Error> {
        report::build(&self.home, pass::run(self, scope).await?).await
    }
}
