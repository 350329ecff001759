//! For tests: one object's history as a server would sign it, true or false.

use std::collections::HashMap;

use ghostor_proto::changes::{ChangeList, Tag, beside_the_list};
use ghostor_proto::crypto::{Signed, SigningKey, Suite, VerifyingKey};
use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::*;

use crate::proof::Statement;

#[derive(Clone, Default)]
struct Stored(HashMap<Vec<u8>, Vec<u8>>);

impl Nodes for Stored {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }
}

/// Cloning it forks it.
#[derive(Clone)]
pub struct Past {
    pub server: ServerIdentity,
    pub key: SigningKey,
    pub object: ObjectId,
    /// The owner's, the readers' and the writers' key at once.
    pub member: SigningKey,
    pub entries: Vec<Receipt>,
    pub ends: Vec<ProvenHead>,
}

impl Past {
    /// Epoch 0 has ended, and the object has no chain.
    pub fn empty() -> Self {
        let (key, member) = (SigningKey::generate(), SigningKey::generate());
        let server = ServerIdentity::new(Descriptor {
            suite: Suite::Curve25519,
            signing_key: key.public(),
            token_key: vec![],
            token_bytes: 1,
            ledger: LedgerIdentity::Mock(key.public()),
        });
        let object = member.public().into();
        let mut past = Self { server, key, object, member, entries: vec![], ends: vec![] };
        past.close();
        past
    }

    /// The object is entry 1, in epoch 1, which is open.
    pub fn created() -> Self {
        let mut past = Self::empty();
        past.run(Operation::Create { header: past.header(1), manifest: Hash::ZERO });
        past
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.ends.len() as u64)
    }

    pub fn last(&self) -> Option<&Entry> {
        self.entries.last().map(Receipt::claim)
    }

    pub fn header(&self, generation: u64) -> HeaderSummary {
        let (id, key) = (HeaderId { generation, digest: Hash::ZERO }, self.member.public());
        HeaderSummary { id, read_key: key, write_key: key }
    }

    pub fn request(&self, operation: Operation) -> Signed<Request> {
        self.member.sign(Request {
            server: self.server.id(),
            object: self.object,
            epoch: self.epoch(),
            header: self.last().map(|entry| entry.state.header.id),
            nonce: Ticket::generate().nonce(),
            operation,
        })
    }

    /// Appends the entry that `request` would make if it were fresh and any PREPARE open, after
    /// `lie` has had its way with it.
    pub fn enter(&mut self, request: &Signed<Request>, lie: impl FnOnce(&mut Entry)) -> Statement {
        let mut chain = Chain::resume(self.server.id(), self.object, self.last());
        request.claim().operation.prepare().into_iter().for_each(|head| chain.recall_prepare(head));
        let mut entry = chain.append(self.epoch(), request).unwrap();
        lie(&mut entry);
        self.entries.push(self.key.sign(entry));
        self.receipt(self.entries.len() as u64)
    }

    pub fn run(&mut self, operation: Operation) -> Statement {
        self.enter(&self.request(operation), |_| ())
    }

    pub fn get(&mut self) -> Statement {
        self.run(Operation::Get)
    }

    pub fn false_get(&mut self, lie: impl FnOnce(&mut Entry)) -> Statement {
        self.enter(&self.request(Operation::Get), lie)
    }

    pub fn prepare(&mut self) -> Head {
        self.run(Operation::Prepare);
        self.last().unwrap().head()
    }

    pub fn commit(&mut self, prepare: Head) -> Statement {
        self.run(Operation::Commit { prepare, manifest: Hash::ZERO, expected: None })
    }

    pub fn reshare(&mut self) -> Statement {
        let header = self.header(self.last().unwrap().state.header.id.generation + 1);
        let (replaces, manifest) = (Hash::ZERO, Hash::ZERO);
        self.run(Operation::SetAcl { replaces, header, manifest, discards_content: false })
    }

    pub fn close(&mut self) -> Statement {
        self.close_at(self.last().map(Entry::head))
    }

    pub fn close_at(&mut self, head: Option<Head>) -> Statement {
        let (server, heads) =
            (self.server.id(), Vec::from_iter(head.map(|head| (self.object, head))));
        let (map, nodes) = Map::EMPTY.update(&Stored::default(), server, &heads).unwrap();
        let proof =
            map.prove(&Stored(nodes.new.into_iter().collect()), server, self.object, head).unwrap();
        let checkpoint = self.key.sign(Checkpoint {
            server,
            epoch: self.epoch(),
            previous: self.ends.last().map_or(Hash::ZERO, |end| end.checkpoint.claim().digest()),
            made_at: 0,
            policy: Policy {
                epoch_seconds: 1,
                retention_epochs: None,
                max_object_bytes: 0,
                max_slots: 0,
                prices: vec![],
            },
            root: map.root,
        });
        self.ends.push(ProvenHead { checkpoint, proof });
        self.mapped(self.epoch().0 - 1)
    }

    pub fn receipt(&self, seq: u64) -> Statement {
        Statement::Receipt(self.entries[seq as usize - 1].clone())
    }

    pub fn mapped(&self, epoch: u64) -> Statement {
        Statement::Mapped(self.object, self.ends[epoch as usize].clone())
    }

    /// What a list of `epoch` with these objects, among many others, says of this one.
    pub fn listed(&self, epoch: u64, objects: &[ObjectId]) -> Statement {
        let (server, others) = (self.server.id(), (0..100).map(|n| VerifyingKey([n; 32]).into()));
        let tags =
            others.chain(objects.iter().copied()).map(|id| Tag::of(server, Epoch(epoch), id));
        let list = ChangeList::new(Epoch(epoch), tags.collect());
        let (map, nodes) = Map::EMPTY.seal_list(&Stored::default(), server, list.seal()).unwrap();
        let proof =
            map.prove(&Stored(nodes.new.into_iter().collect()), server, beside_the_list(), None);
        let root = |checkpoint: &mut Checkpoint| checkpoint.root = map.root;
        let seal = ProvenHead {
            checkpoint: self.edited_checkpoint(epoch as usize, root),
            proof: proof.unwrap(),
        };
        Statement::Listed(self.object, seal, list.excerpt(server, self.object))
    }

    pub fn checkpoints(&self) -> Vec<Signed<Checkpoint>> {
        self.ends.iter().map(|end| end.checkpoint.clone()).collect()
    }

    pub fn edited_checkpoint(
        &self,
        epoch: usize,
        edit: impl FnOnce(&mut Checkpoint),
    ) -> Signed<Checkpoint> {
        let mut checkpoint = self.ends[epoch].checkpoint.claim().clone();
        edit(&mut checkpoint);
        self.key.sign(checkpoint)
    }

    /// Generation 0 is "no chain".
    pub fn opened(&self, epoch: u64, generation: u64) -> Statement {
        self.opened_with(epoch, (generation > 0).then(|| self.header(generation).id))
    }

    pub fn opened_with(&self, epoch: u64, header: Option<HeaderId>) -> Statement {
        let (server, object) = (self.server.id(), self.object);
        Statement::Opened(self.key.sign(Opened { server, object, epoch: Epoch(epoch), header }))
    }

    pub fn refusal(&self, request: &Signed<Request>) -> Statement {
        let Request { server, object, epoch, .. } = *request.claim();
        Statement::Refusal(self.key.sign(Refusal {
            server,
            object,
            epoch,
            request: request.claim().digest(),
        }))
    }

    /// Some of everything over five epochs, and all that an honest server could have said of it.
    pub fn honest() -> (Self, Vec<Statement>) {
        let mut past = Self::empty();
        past.close();
        past.run(Operation::Create { header: past.header(1), manifest: Hash::ZERO });
        let (first, second) = (past.prepare(), past.prepare());
        past.commit(second);
        past.commit(first);
        past.prepare();
        past.reshare();
        past.reshare();
        let too_late = past.request(Operation::Get);
        past.close();
        past.close();
        past.get();
        past.reshare();
        let prepare = past.prepare();
        past.commit(prepare);
        past.close();

        let mut said = vec![past.refusal(&too_late)];
        let opens = [(1, 0), (2, 0), (2, 1), (2, 2), (2, 3), (3, 3), (4, 3), (4, 4), (5, 4)];
        said.extend(opens.map(|(epoch, generation)| past.opened(epoch, generation)));
        said.extend(past.entries.iter().cloned().map(Statement::Receipt));
        (past, said)
    }
}
