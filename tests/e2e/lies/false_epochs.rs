//! Ends epochs with a map and a change list of the liar's choice. The real map goes on beneath, so
//! the next honest epoch puts everything back, and lists none of that either.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use ghostor_ledger::{Ledger, LedgerError, Page};
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::changes::{ChangeList, Tag};
use ghostor_proto::crypto::Signed;
use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::wire::{Heads, ListHeads, OneHead, ProveHead, ProvenHead};
use ghostor_proto::*;
use ghostor_server::internal::keys;

use crate::support::rig::Rig;

#[derive(Clone, Default)]
pub struct FalseEpochs {
    maps: Arc<Mutex<BTreeMap<Epoch, FalseMap>>>,
    /// How many tags of no object each list gets.
    padding: u64,
}

struct FalseMap {
    map: Map,
    nodes: Stored,
    heads: HashMap<ObjectId, Head>,
}

struct Stored(HashMap<Vec<u8>, Vec<u8>>);

impl Nodes for Stored {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }
}

/// Takes checkpoints, and publishes none.
struct Drawer(MockLedger);

#[async_trait]
impl Ledger for Drawer {
    async fn publish(&self, _: &ServerIdentity, _: &Signed<Checkpoint>) -> Result<(), LedgerError> {
        Ok(())
    }

    async fn read(&self, server: ServerId, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        self.0.read(server, from, most).await
    }
}

impl FalseEpochs {
    /// From now on, the server proves the false maps.
    pub fn on(rig: &Rig) -> Self {
        let epochs = Self::default();
        epochs.tell_again(rig);
        epochs
    }

    pub fn padded(self, padding: u64) -> Self {
        Self { padding, ..self }
    }

    pub fn tell_again(&self, rig: &Rig) {
        let told = self.clone();
        rig.lie(move |exchange| {
            let told = told.clone();
            async move {
                let reply = exchange.honestly().await;
                match (exchange.call::<ListHeads>(), exchange.call::<ProveHead>()) {
                    (Some(call), _) => reply.edit(|Heads(all): &mut Heads| {
                        all.iter_mut().for_each(|head| told.falsify(call.object, head))
                    }),
                    (_, Some(call)) => {
                        reply.edit(|OneHead(head): &mut OneHead| told.falsify(call.object, head))
                    }
                    _ => reply,
                }
            }
        });
    }

    /// The list leaves `hidden` out, and with `is_denied` so does the map.
    pub async fn close(&self, rig: &Rig, hidden: ObjectId, is_denied: bool) -> Epoch {
        let (server, records) = (rig.identity.public.id(), rig.backend().records);
        let backend = rig.backend_on(records.clone(), Arc::new(Drawer(rig.ledger.clone()))).await;
        let epoch = backend.server.epochs.close_epoch().await.unwrap();

        let padding = (0..self.padding).map(|number| Tag::of(server, Epoch(!number), hidden));
        let (mut heads, mut tags) = (HashMap::new(), Vec::from_iter(padding));
        for (key, head) in records.snapshot().into_iter().filter(|(key, _)| key[0] == b'h') {
            let object = keys::object_at_start(&key).unwrap();
            heads.entry(object).or_insert(Head::decode(&head).unwrap());
            if key == keys::mapped(object, epoch).bytes && object != hidden {
                tags.push(Tag::of(server, epoch, object));
            }
        }
        heads.retain(|object, _| !is_denied || *object != hidden);
        let (list, mut nodes) = (ChangeList::new(epoch, tags), Stored(HashMap::new()));
        let (map, changes) =
            Map::EMPTY.update(&nodes, server, &Vec::from_iter(heads.clone())).unwrap();
        nodes.0.extend(changes.new);
        let (map, changes) = map.seal_list(&nodes, server, list.seal()).unwrap();
        nodes.0.extend(changes.new);
        self.maps.lock().unwrap().insert(epoch, FalseMap { map, nodes, heads });

        list.pages().for_each(|page| records.set(keys::change_page(epoch, page.number), &page));
        let mut sealed = records.row(&keys::sealed(epoch)).unwrap();
        let checkpoint = Checkpoint { root: map.root, ..sealed.checkpoint.claim().clone() };
        sealed.checkpoint = rig.identity.signing.sign(checkpoint);
        records.set(keys::sealed(epoch), &sealed);
        rig.restart_on(records).await;
        epoch
    }

    fn falsify(&self, object: ObjectId, proven: &mut ProvenHead) {
        let Checkpoint { server, epoch, .. } = *proven.checkpoint.claim();
        if let Some(FalseMap { map, nodes, heads }) = self.maps.lock().unwrap().get(&epoch) {
            proven.proof = map.prove(nodes, server, object, heads.get(&object).copied()).unwrap();
        }
    }
}
