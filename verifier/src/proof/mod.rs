//! Proofs of misbehaviour: up to three of a server's own statements that cannot all be true.
//!
//! [`Proof::check`] is the only thing that accuses. The audit merely looks for statements to put
//! before it, so a mistake there can cost a proof but cannot make a false one.

mod offence;
mod rules;
#[cfg(test)]
mod tests;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::changes::Excerpt;
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{
    Checkpoint, DecodeError, Descriptor, Extensible, Format, ObjectId, Opened, Receipt, Refusal,
    ServerId, ServerIdentity,
};

pub(crate) use rules::offence_in;

/// Checks a proof file's bytes. It needs nothing else: no home, no network and no trust in whoever
/// handed it over.
pub fn check_proof(bytes: &[u8]) -> Result<Finding, ProofError> {
    Proof::decode(bytes)?.check()
}

/// What a proof shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The server that misbehaved.
    pub server: ServerId,
    /// The object that it lied about, unless the lie was in its checkpoints.
    pub object: Option<ObjectId>,
    /// The kind of offence as one word, such as `fork`; `docs/verifier.md` lists them.
    pub offence: &'static str,
    /// What the server did, in plain words.
    pub story: String,
}

/// Why a file proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// It is damaged, cut short, of a newer version, or no proof at all.
    #[error("{0}")]
    Unreadable(String),
    /// The statement with this number, counting from 1, is not the named server's.
    #[error("statement {0} is not signed by the server that the proof names")]
    NotTheServers(usize),
    /// An honest server could have signed all of it.
    #[error("its statements do not contradict each other or the rules")]
    NoContradiction,
}

impl From<DecodeError> for ProofError {
    fn from(error: DecodeError) -> Self {
        Self::Unreadable(error.to_string())
    }
}

/// A proof file. It holds hashes, signatures and verification keys, and no name, user or content.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Proof {
    /// The server's descriptor, whose hash is its id.
    pub descriptor: Descriptor,
    /// Exactly the statements that contradict, in any order.
    pub statements: Vec<Statement>,
}

ghostor_proto::extensible_formats!(Proof = "proof");

/// A proof that quotes a change list has version 2, so that an older checker asks for an upgrade.
impl Extensible for Proof {
    type Extension = ();

    fn extension(&self) -> Option<()> {
        self.statements
            .iter()
            .any(|statement| matches!(statement, Statement::Listed(..)))
            .then_some(())
    }

    fn extended(self, (): ()) -> Option<Self> {
        self.extension().map(|()| self)
    }
}

/// Something that a server has put its name to.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Statement {
    /// An epoch's checkpoint.
    Checkpoint(Signed<Checkpoint>),
    /// An object's head in a checkpoint's map, or its absence.
    Mapped(ObjectId, ProvenHead),
    /// An entry.
    Receipt(Receipt),
    /// An answer to `open`.
    Opened(Signed<Opened>),
    /// A refusal.
    Refusal(Signed<Refusal>),
    /// The part of an epoch's change list that speaks for an object, with the proof of the list's seal.
    Listed(ObjectId, ProvenHead, Excerpt),
}

impl Proof {
    /// See [`check_proof`].
    pub fn check(&self) -> Result<Finding, ProofError> {
        let server = ServerIdentity::new(self.descriptor.clone());
        let statements: Vec<&Statement> = self.statements.iter().collect();
        if let Some(at) = statements.iter().take(3).position(|statement| !statement.is_by(&server))
        {
            return Err(ProofError::NotTheServers(at + 1));
        }
        let offence = offence_in(&statements).ok_or(ProofError::NoContradiction)?;
        Ok(Finding {
            server: server.id(),
            object: statements.iter().find_map(|statement| statement.object()),
            offence: offence.kind(),
            story: offence.to_string(),
        })
    }
}

impl Statement {
    /// Whether the two would make a proof, if one server had signed both.
    pub fn seems_to_contradict(&self, other: &Self) -> bool {
        offence_in(&[self, other]).is_some()
    }

    pub(crate) fn is_by(&self, server: &ServerIdentity) -> bool {
        match self {
            Self::Checkpoint(checkpoint) => server.check(checkpoint).is_ok(),
            Self::Mapped(object, ProvenHead { checkpoint, proof }) => {
                server.check(checkpoint).is_ok_and(|signed| proof.verify(signed, *object).is_ok())
            }
            Self::Receipt(receipt) => server.check(receipt).is_ok(),
            Self::Opened(opened) => server.check(opened).is_ok(),
            Self::Refusal(refusal) => server.check(refusal).is_ok(),
            Self::Listed(_, ProvenHead { checkpoint, proof }, excerpt) => server
                .check(checkpoint)
                .is_ok_and(|signed| proof.shows(signed, excerpt.seal(signed.epoch))),
        }
    }

    pub(crate) fn object(&self) -> Option<ObjectId> {
        match self {
            Self::Checkpoint(_) => None,
            Self::Mapped(object, _) | Self::Listed(object, ..) => Some(*object),
            Self::Receipt(receipt) => Some(receipt.claim().object()),
            Self::Opened(opened) => Some(opened.claim().object),
            Self::Refusal(refusal) => Some(refusal.claim().object),
        }
    }
}
