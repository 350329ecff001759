//! Prometheus's text format. Counts only: no name or object id leaves the home this way.

use std::io;

use axum::Router;
use axum::routing::get;
use ghostor_io::serve::{MetricsPage, Service, bind};
use ghostor_sdk::Endpoint;
use tokio::sync::watch;

use crate::{Report, Verdict};

#[derive(Clone, Copy, Default)]
pub struct Passes {
    pub count: u64,
    pub last_ended_at: Option<u64>,
}

pub async fn serve(listen: &Endpoint, page: watch::Receiver<MetricsPage>) -> io::Result<Service> {
    let answer = move || std::future::ready(page.borrow().clone());
    let service =
        Service::start(bind(listen).await?, Router::new().route("/metrics", get(answer)))?;
    tracing::info!("metrics are at http://{}/metrics", service.endpoint());
    Ok(service)
}

pub fn render(report: &Report, passes: Passes) -> MetricsPage {
    let mut page = MetricsPage::new("ghostor_verifier");
    let objects = [Verdict::Verified, Verdict::Pending, Verdict::Unverifiable, Verdict::Misbehaved]
        .map(|verdict| {
            let having = report.objects.iter().filter(|object| object.verdict == verdict);
            (format!("verdict=\"{verdict}\""), having.count() as u64)
        });
    page.add_labelled("objects", "Watched objects.", objects);
    let open = report.alarms.iter().filter(|alarm| !alarm.acknowledged).count() as u64;
    let proofs = report.alarms.iter().filter(|alarm| alarm.proof.is_some()).count() as u64;
    for (name, help, value) in [
        ("open_alarms", "Alarms that nobody has acknowledged.", Some(open)),
        ("proofs", "Proofs that the server misbehaved.", Some(proofs)),
        ("delayed", "1 if the server or the ledger was away.", Some(report.is_delayed().into())),
        ("final_epoch", "The last epoch seen to be final.", report.final_epoch.map(|e| e.0)),
        ("last_pass_timestamp_seconds", "When the last pass ended.", passes.last_ended_at),
        ("passes_total", "Passes since the verifier started.", Some(passes.count)),
    ] {
        page.add(name, help, value);
    }
    page
}
