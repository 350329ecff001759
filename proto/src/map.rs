//! The map under each checkpoint: a sparse Merkle tree from object id to head.
//!
//! An object has one place in the tree, fixed by its id, so a server cannot list it twice.

use std::collections::HashMap;
use std::sync::OnceLock;

use borsh::{BorshDeserialize, BorshSerialize};
use jmt::proof::{SparseMerkleLeafNode, SparseMerkleProof};
use jmt::storage::{LeafNode, Node, NodeKey, TreeReader};
use jmt::{JellyfishMerkleTree, KeyHash, OwnedValue, RootHash, SimpleHasher, ValueHash};
use sha2::{Digest, Sha256};

use crate::changes::{Seal, beside_the_list};
use crate::{Checkpoint, Format, Hash, Head, ObjectId, ServerId};

/// Shows an object's head in a checkpoint, or that it has none.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct MapProof {
    head: Option<Head>,
    path: SparseMerkleProof<MapHasher>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the map proof does not lead to the checkpoint's root")]
pub struct BadMapProof;

impl MapProof {
    /// What it says, true or not.
    pub fn claim(&self) -> Option<Head> {
        self.head
    }

    pub fn verify(
        &self,
        checkpoint: &Checkpoint,
        object: ObjectId,
    ) -> Result<Option<Head>, BadMapProof> {
        let (root, key) = (RootHash(checkpoint.root.0), key(checkpoint.server, object));
        self.path
            .verify(root, key, self.head.map(|head| head.encode()))
            .map_err(|_| BadMapProof)?;
        Ok(self.head)
    }

    /// This and the next are for a proof of [`beside_the_list`].
    pub fn shows(&self, checkpoint: &Checkpoint, seal: Seal) -> bool {
        let (root, key) = (RootHash(checkpoint.root.0), list_key(checkpoint.server));
        self.path.verify_existence(root, key, seal.encode()).is_ok()
    }

    /// Whether an epoch has a list: whether its seal is another than the epoch's `before`. A keeper
    /// that makes no lists leaves the old seal standing.
    pub fn has_new_seal(&self, checkpoint: &Checkpoint, before: &Self) -> bool {
        let (root, key) = (RootHash(checkpoint.root.0), list_key(checkpoint.server));
        let leaf = |proof: &Self| -> Option<SparseMerkleLeafNode> { proof.path.leaf() };
        self.path.verify_nonexistence(root, key).is_err() && leaf(self) != leaf(before)
    }
}

/// Where the tree's nodes are kept.
pub trait Nodes {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>>;
}

/// One state of the tree. Old states stay readable for as long as their nodes are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Map {
    /// How many updates led here.
    updates: u64,
    pub root: Hash,
}

/// What an update does to the stored nodes.
#[derive(Default)]
pub struct NodeChanges {
    /// Keys and values.
    pub new: Vec<(Vec<u8>, Vec<u8>)>,
    /// The keys of those that only earlier states need.
    pub stale: Vec<Vec<u8>>,
}

impl Map {
    pub const EMPTY: Self = Self { updates: 0, root: Hash(Tree::EMPTY_ROOT.0) };

    /// Sets heads, in time proportional to their number.
    pub fn update(
        self,
        nodes: &dyn Nodes,
        server: ServerId,
        heads: &[(ObjectId, Head)],
    ) -> anyhow::Result<(Self, NodeChanges)> {
        let values = heads.iter().map(|(object, head)| (key(server, *object), head.encode()));
        self.set(nodes, values.collect())
    }

    pub fn seal_list(
        self,
        nodes: &dyn Nodes,
        server: ServerId,
        seal: Seal,
    ) -> anyhow::Result<(Self, NodeChanges)> {
        self.set(nodes, vec![(list_key(server), seal.encode())])
    }

    /// The nodes that an update of `objects` will read. `fetch` is called once for each level of the
    /// tree, where the update would ask for one node at a time.
    pub fn nodes_above(
        self,
        server: ServerId,
        objects: impl Iterator<Item = ObjectId>,
        mut fetch: impl FnMut(&[Vec<u8>]) -> anyhow::Result<Vec<Option<Vec<u8>>>>,
    ) -> anyhow::Result<HashMap<Vec<u8>, Vec<u8>>> {
        let places: Vec<KeyHash> = objects.map(|object| key(server, object)).collect();
        let root = |version| (NodeKey::new(version, std::iter::empty().collect()), places);
        let (mut level, mut found) =
            (Vec::from_iter(self.updates.checked_sub(1).map(root)), HashMap::new());
        while !level.is_empty() {
            let keys = level.iter().map(|(key, _)| borsh::to_vec(key));
            let keys = keys.collect::<Result<Vec<_>, _>>()?;
            let nodes = fetch(&keys)?.into_iter().zip(keys);
            for ((key, places), (node, encoded)) in
                std::mem::take(&mut level).into_iter().zip(nodes)
            {
                let Some(node) = node else { continue };
                level.extend(children_towards(&key, &borsh::from_slice(&node)?, &places));
                found.insert(encoded, node);
            }
        }
        Ok(found)
    }

    fn set(
        self,
        nodes: &dyn Nodes,
        values: Vec<(KeyHash, OwnedValue)>,
    ) -> anyhow::Result<(Self, NodeChanges)> {
        if values.is_empty() {
            // `jmt` would panic.
            return Ok((self, NodeChanges::default()));
        }
        let reader = Reader { nodes: Some(nodes), head: None, failure: None };
        let (roots, batch) =
            Tree::new(&reader).batch_put_value_sets(vec![values], None, self.updates)?;
        let root = roots.last().ok_or_else(|| anyhow::anyhow!("the map update gave no root"))?;
        let encode =
            |(key, node): (&NodeKey, &Node)| Ok((borsh::to_vec(key)?, borsh::to_vec(node)?));
        let new = batch.node_batch.nodes().iter().map(encode).collect::<anyhow::Result<_>>()?;
        let stale = batch.stale_node_index_batch.iter().map(|index| borsh::to_vec(&index.node_key));
        let changes = NodeChanges { new, stale: stale.collect::<Result<_, _>>()? };
        Ok((Self { updates: self.updates + 1, root: Hash(root.0) }, changes))
    }

    /// Proves that `object` has `head` here. The tree keeps only hashes, so the caller supplies it.
    pub fn prove(
        self,
        nodes: &dyn Nodes,
        server: ServerId,
        object: ObjectId,
        head: Option<Head>,
    ) -> anyhow::Result<MapProof> {
        let failure = OnceLock::new();
        let nodes = (self.updates > 0).then_some(nodes);
        let reader = Reader { nodes, head, failure: Some(&failure) };
        let version = self.updates.saturating_sub(1);
        let (_, path) = Tree::new(&reader).get_with_proof(key(server, object), version)?;
        match failure.into_inner() {
            Some(failure) => Err(failure),
            None => Ok(MapProof { head, path }),
        }
    }
}

/// Where an object stands in the tree. Objects that are updated in this order share most nodes.
pub fn place(server: ServerId, object: ObjectId) -> [u8; 8] {
    let KeyHash(key) = key(server, object);
    std::array::from_fn(|at| key[at])
}

/// A proof shows its neighbours' keys, and an object id is enough to follow that object's history.
/// So the key is a hash of the id.
fn key(server: ServerId, object: ObjectId) -> KeyHash {
    KeyHash(Hash::of("map-key", &[server.as_bytes(), object.as_bytes()]).0)
}

/// No id hashes to it. It differs from the key of [`beside_the_list`] in the last bit alone, so the
/// proof that this id is absent, which a server of any release gives, shows what stands here.
fn list_key(server: ServerId) -> KeyHash {
    let KeyHash(mut key) = key(server, beside_the_list());
    key[31] ^= 1;
    KeyHash(key)
}

/// Those children of a node under which any of `places` lie, each with those places.
fn children_towards(
    key: &NodeKey,
    node: &Node,
    places: &[KeyHash],
) -> Vec<(NodeKey, Vec<KeyHash>)> {
    let (Node::Internal(node), path) = (node, key.nibble_path()) else { return Vec::new() };
    let depth = path.num_nibbles();
    let nibble_of = |place: &KeyHash| Some(place.0.get(depth / 2)? >> (4 - depth % 2 * 4) & 15);
    let children = node.children_unsorted().filter_map(|(nibble, child)| {
        let under = places.iter().filter(|place| nibble_of(place) == Some(nibble.into()));
        let under = Some(Vec::from_iter(under.copied())).filter(|under| !under.is_empty())?;
        Some((NodeKey::new(child.version, path.nibbles().chain([nibble]).collect()), under))
    });
    children.collect()
}

type Tree<'a> = JellyfishMerkleTree<'a, Reader<'a>, MapHasher>;

struct Reader<'a> {
    /// `None` for the empty map, which has no stored root.
    nodes: Option<&'a dyn Nodes>,
    head: Option<Head>,
    /// While proving, `jmt` panics if a sibling cannot be read. So the error is left here, and a
    /// stand-in node lets it finish.
    failure: Option<&'a OnceLock<anyhow::Error>>,
}

impl TreeReader for Reader<'_> {
    fn get_node(&self, key: &NodeKey) -> anyhow::Result<Node> {
        let missing = || anyhow::anyhow!("a node of the map is missing");
        match (self.get_node_option(key).and_then(|node| node.ok_or_else(missing)), self.failure) {
            (Err(error), Some(failure)) => {
                failure.get_or_init(|| error);
                Ok(Node::Leaf(LeafNode::new(KeyHash([0; 32]), ValueHash([0; 32]))))
            }
            (result, _) => result,
        }
    }

    fn get_node_option(&self, key: &NodeKey) -> anyhow::Result<Option<Node>> {
        let Some(nodes) = self.nodes else { return Ok(Some(Node::Null)) };
        let bytes = nodes.node(&borsh::to_vec(key)?)?;
        Ok(bytes.map(|bytes| borsh::from_slice(&bytes)).transpose()?)
    }

    fn get_value_option(&self, _: u64, _: KeyHash) -> anyhow::Result<Option<OwnedValue>> {
        Ok(self.head.map(|head| head.encode()))
    }

    fn get_rightmost_leaf(&self) -> anyhow::Result<Option<(NodeKey, LeafNode)>> {
        anyhow::bail!("only restoring a tree needs this, and the map is never restored that way")
    }
}

/// `jmt` knows an older `sha2` than ours.
struct MapHasher(Sha256);

impl SimpleHasher for MapHasher {
    fn new() -> Self {
        Self(Sha256::new())
    }

    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn finalize(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::VerifyingKey;
    use crate::{Epoch, Policy, Seq};

    const SERVER: ServerId = ServerId(Hash([1; 32]));
    type Stored = HashMap<Vec<u8>, Vec<u8>>;

    impl Nodes for Stored {
        fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
            Ok(self.get(key).cloned())
        }
    }

    fn object(n: u8) -> ObjectId {
        VerifyingKey([n; 32]).into()
    }

    fn head(seq: u64) -> Head {
        Head { seq: Seq(seq), hash: Hash([seq as u8; 32]) }
    }

    fn updated(map: Map, stored: &mut Stored, heads: &[(ObjectId, Head)]) -> Map {
        let (map, nodes) = map.update(stored, SERVER, heads).unwrap();
        stored.extend(nodes.new);
        map
    }

    fn checkpoint(map: Map) -> Checkpoint {
        let policy = Policy {
            epoch_seconds: 1,
            retention_epochs: None,
            max_object_bytes: 1,
            max_slots: 8,
            prices: vec![],
        };
        Checkpoint {
            server: SERVER,
            epoch: Epoch(1),
            previous: Hash::ZERO,
            made_at: 0,
            policy,
            root: map.root,
        }
    }

    #[test]
    fn every_state_proves_presence_and_absence_and_nothing_else() {
        let mut stored = Stored::new();
        let all: Vec<_> = (0..50).map(|n| (object(n), head(1))).collect();
        let first = updated(Map::EMPTY, &mut stored, &all);
        assert_eq!(updated(first, &mut stored, &[]), first);
        let second = updated(first, &mut stored, &[(object(3), head(2))]);

        for (map, truth) in [(Map::EMPTY, None), (first, Some(head(1))), (second, Some(head(2)))] {
            let proof = map.prove(&stored, SERVER, object(3), truth).unwrap();
            assert_eq!(proof.verify(&checkpoint(map), object(3)), Ok(truth));
            for lie in [None, Some(head(1)), Some(head(2))].into_iter().filter(|lie| *lie != truth)
            {
                let forged = MapProof { head: lie, ..proof.clone() };
                assert_eq!(forged.verify(&checkpoint(map), object(3)), Err(BadMapProof));
            }
        }
        let absent = second.prove(&stored, SERVER, object(99), None).unwrap();
        assert_eq!(absent.verify(&checkpoint(second), object(99)), Ok(None));
        assert_eq!(absent.verify(&checkpoint(second), object(3)), Err(BadMapProof));
    }

    #[test]
    fn a_proof_does_not_show_its_neighbours_id() {
        let mut stored = Stored::new();
        let map = updated(Map::EMPTY, &mut stored, &[(object(0xaa), head(1))]);
        let proof = borsh::to_vec(&map.prove(&stored, SERVER, object(1), None).unwrap()).unwrap();
        assert!(!proof.windows(32).any(|bytes| bytes == object(0xaa).as_bytes()));
    }

    #[test]
    fn the_proof_beside_the_list_shows_its_seal_and_no_object() {
        let mut stored = Stored::new();
        let bare = updated(Map::EMPTY, &mut stored, &[(object(1), head(1))]);
        let seal = Seal { epoch: Epoch(1), len: 0, root: Hash([1; 32]) };
        let (listed, nodes) = bare.seal_list(&stored, SERVER, seal).unwrap();
        stored.extend(nodes.new);
        let stale = updated(listed, &mut stored, &[(object(2), head(1))]);
        let proof = |map: Map| map.prove(&stored, SERVER, beside_the_list(), None).unwrap();
        for (before, map, is_new) in
            [(Map::EMPTY, bare, false), (bare, listed, true), (listed, stale, false)]
        {
            assert_eq!(proof(map).verify(&checkpoint(map), beside_the_list()), Ok(None));
            assert_eq!(proof(map).has_new_seal(&checkpoint(map), &proof(before)), is_new);
            assert_eq!(proof(map).shows(&checkpoint(map), seal), map != bare);
            assert!(!proof(map).shows(&checkpoint(map), Seal { epoch: Epoch(2), ..seal }));
        }
    }

    #[test]
    fn an_update_needs_no_node_but_those_above_its_objects() {
        let mut stored = Stored::new();
        let heads = |numbers: std::ops::Range<u8>| {
            Vec::from_iter(numbers.map(|n| (object(n), head(n.into()))))
        };
        let map = updated(Map::EMPTY, &mut stored, &heads(0..100));
        let map = updated(map, &mut stored, &heads(100..200));
        let (more, mut levels) = (heads(190..210), 0);
        let fetch = |keys: &[Vec<u8>]| {
            levels += 1;
            Ok(keys.iter().map(|key| stored.get(key).cloned()).collect())
        };
        let mut above = map.nodes_above(SERVER, more.iter().map(|(id, _)| *id), fetch).unwrap();
        assert!(levels <= 6 && above.len() < stored.len() / 4);
        assert_eq!(updated(map, &mut above, &more), updated(map, &mut stored, &more));
    }

    #[test]
    fn a_missing_node_is_an_error() {
        let mut stored = Stored::new();
        let all: Vec<_> = (0..50).map(|n| (object(n), head(1))).collect();
        let map = updated(Map::EMPTY, &mut stored, &all);
        let mut failures = 0;
        for key in stored.keys() {
            let mut damaged = stored.clone();
            damaged.remove(key);
            failures += usize::from(map.prove(&damaged, SERVER, object(3), Some(head(1))).is_err());
        }
        assert!(failures >= 2);
    }
}
