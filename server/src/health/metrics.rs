//! The page for Prometheus.

use std::sync::atomic::Ordering;

use ghostor_io::serve::MetricsPage;

use super::Health;

impl Health {
    pub async fn metrics(&self) -> MetricsPage {
        let (status, mut page) = (self.status().await, MetricsPage::new("ghostor_server"));
        let published = status.published_epoch;
        let traffic = self.store.records().shared().map(|records| records.traffic());
        let unpublished = published.map(|epoch| status.sealed_epoch.saturating_sub(epoch));
        let [bytes_in, bytes_out] = [&self.calls.segment_bytes_in, &self.calls.segment_bytes_out]
            .map(|bytes| bytes.load(Ordering::Relaxed));
        for (name, help, value) in [
            ("ready", "1 if it can sign and store.", Some(status.ready.into())),
            ("problems", "Things that `server status` names.", Some(status.problems.len() as u64)),
            ("sealed_epoch", "The last epoch with a checkpoint.", Some(status.sealed_epoch)),
            ("unpublished_epochs", "Checkpoints that are not on the ledger.", unpublished),
            ("pruned_epoch", "The last epoch whose history is gone.", Some(status.pruned_epoch)),
            ("connections", "Open connections.", Some(status.connections)),
            ("work_bits", "The work that a request needs now.", Some(status.work_bits.into())),
            ("free_bytes", "Budget on the data folder's disk.", status.free_bytes),
            ("keeper", "1 if this process checkpoints and collects.", Some(status.keeper.into())),
            ("database_round_trips_total", "Waits for PostgreSQL.", traffic.map(|t| t.round_trips)),
            ("database_commits_total", "Commits in PostgreSQL.", traffic.map(|t| t.commits)),
            ("segment_bytes_in_total", "Bytes of uploaded segments.", Some(bytes_in)),
            ("segment_bytes_out_total", "Bytes read from segments.", Some(bytes_out)),
        ] {
            page.add(name, help, value);
        }
        let calls = self.calls.so_far().into_iter();
        let label = |(call, outcome)| format!("call=\"{call}\",outcome=\"{outcome}\"");
        page.add_labelled("calls_total", "Calls.", calls.map(|(kind, count)| (label(kind), count)));
        page
    }
}
