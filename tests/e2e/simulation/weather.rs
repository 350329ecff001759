//! A network that loses, cuts, delays and repeats messages, and a server whose power fails.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ghostor_proto::wire::SubmitReply;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Tally;
use crate::lies::Lie;
use crate::support::backend::Reply;
use crate::support::rig::{Exchange, Rig};

pub struct Weather {
    random: Mutex<SmallRng>,
    tally: Mutex<Tally>,
    /// Requests that may turn up again at any time, as paths and bodies.
    strays: Mutex<Vec<(String, Bytes)>>,
    /// Everything that the server said, delivered or not.
    pub replies: Mutex<Vec<Reply>>,
    pub alarms: Mutex<Vec<String>>,
    lie: Option<Lie>,
    restarting: tokio::sync::Mutex<()>,
}

impl Weather {
    pub fn new(seed: u64) -> Arc<Self> {
        Self::with(seed, None)
    }

    pub fn with(seed: u64, lie: Option<Lie>) -> Arc<Self> {
        Arc::new(Self {
            alarms: Mutex::default(),
            lie,
            random: SmallRng::seed_from_u64(!seed).into(),
            tally: Mutex::default(),
            strays: Mutex::default(),
            replies: Mutex::default(),
            restarting: tokio::sync::Mutex::default(),
        })
    }

    pub fn needs_lists(&self) -> bool {
        self.lie.is_some_and(Lie::aims_at_lists)
    }

    /// The released verifier holds a denial against its own window only, and then drops it.
    pub fn would_be_fooled(&self, client: usize) -> bool {
        self.lie.is_some_and(|lie| lie == Lie::DeniedToAStranger && lie.due().0 == client)
    }

    pub fn count(&self, what: &str) {
        *self.tally.lock().unwrap().entry(what.into()).or_default() += 1;
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().unwrap().clone()
    }

    pub fn storm(self: &Arc<Self>, rig: &Rig, with_crashes: bool) {
        let weather = self.clone();
        rig.intercept(move |exchange| weather.clone().carry(exchange, with_crashes));
    }

    /// Returns with the server up, and no request still on its way.
    pub async fn calm(&self, rig: &Rig) {
        rig.stop_intercepting();
        rig.until_idle().await;
        *rig.backend().records.fuse.lock().unwrap() = None;
        self.restart_if_down(rig).await;
    }

    async fn carry(self: Arc<Self>, exchange: Exchange, with_crashes: bool) -> Reply {
        let (fate, number) = {
            let mut random = self.random.lock().unwrap();
            (random.random_range(0..100), random.random::<u32>() as usize)
        };
        self.restart_if_down(&exchange.rig).await;
        match fate {
            0..2 if with_crashes => {
                *exchange.rig.backend().records.fuse.lock().unwrap() =
                    Some((number as u32 % 4, number & 4 == 0));
            }
            2..8 => self.deliver_a_stray(&exchange, number).await,
            _ => {}
        }
        if (8..20).contains(&fate) && !exchange.is_for_ledger() {
            self.strays.lock().unwrap().push((exchange.path.clone(), exchange.body.clone()));
        }
        if (8..12).contains(&fate) {
            self.count("lost requests");
            return Reply::lost();
        }
        let reply = self.observe(exchange.forward().await);
        if (18..24).contains(&fate) {
            self.count("lost replies");
            let len = number % reply.body.len().max(1);
            return reply.cut_at(len);
        }
        reply
    }

    async fn deliver_a_stray(&self, beside: &Exchange, number: usize) {
        let stray = {
            let strays = self.strays.lock().unwrap();
            strays.get(number % strays.len().max(1)).cloned()
        };
        if let Some((path, body)) = stray {
            self.count("repeats");
            self.observe(
                beside.rig.backend().answer(&Exchange { path, body, ..beside.clone() }).await,
            );
        }
    }

    fn observe(&self, reply: Reply) -> Reply {
        match reply.read() {
            Some(SubmitReply::Refused(_)) => self.count("refusals"),
            Some(SubmitReply::Entered { receipt, .. }) => {
                self.count(&format!("{:?}", receipt.claim().outcome))
            }
            None => {}
        }
        self.replies.lock().unwrap().push(reply.clone());
        reply
    }

    pub async fn restart_if_down(&self, rig: &Rig) {
        let _alone = self.restarting.lock().await;
        let records = rig.backend().records;
        if records.has_failed.load(SeqCst) {
            self.count("server crashes");
            rig.restart_on(records.with_a_new_fuse()).await;
        }
    }
}
