//! What a scrub, a backup or a copy has found.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::ObjectId;

const MAX_DAMAGE_LISTED: usize = 10_000;

/// What a scrub, a backup or a copy went through.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Survey {
    /// The objects, deleted ones included.
    pub objects: u64,
    /// The bytes that were checked or copied.
    pub bytes: u64,
    /// How many things are damaged.
    pub damaged: u64,
    /// The first 10,000 of them.
    pub damage: Vec<Damage>,
}

impl Survey {
    pub(crate) fn note(&mut self, damage: Damage) {
        self.damaged += 1;
        self.damage.extend((self.damage.len() < MAX_DAMAGE_LISTED).then_some(damage));
    }
}

/// Something that is not as the server signed it.
#[derive(Clone, Debug, serde::Serialize, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Damage {
    /// The object that it concerns, if it is known.
    pub object_id: Option<String>,
    /// What is wrong, in plain words.
    pub problem: String,
}

impl Damage {
    pub(crate) fn new(object: Option<ObjectId>, problem: String) -> Self {
        Self { object_id: object.map(|object| object.to_string()), problem }
    }

    pub(super) fn in_records(problem: &str) -> Self {
        Self::new(None, format!("the records: {problem}"))
    }
}
