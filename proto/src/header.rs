//! The key-private header: an object's keys, sealed to each member without saying who they are.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::crypto::{
    ExchangeKey, ExchangeSecret, Secret, Signed, SigningKey, Suite, TAG_BYTES, VerifyingKey, random,
};
use crate::{Format, Hash, ObjectId, OwnerKeys, ServerId, UserId};

/// The most slots in a header. The owner takes one.
pub const MAX_SLOTS: usize = 4096;
const MIN_SLOTS: usize = 8;
const SEALED_KEYS_BYTES: usize = 3 * 32 + TAG_BYTES;
/// A suite, a key and an access level.
const ACL_ROW_BYTES: usize = 34;
/// Each slot key seals one message, so its nonce can be fixed.
const SLOT_NONCE: [u8; 24] = [0; 24];

/// What a member may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Access {
    /// Read the object.
    Read,
    /// Read it and replace its content.
    Write,
}

/// An object's members, the owner aside.
pub type Acl = BTreeMap<UserId, Access>;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    suite: Suite,
    server: ServerId,
    object: ObjectId,
    generation: u64,
    read_key: VerifyingKey,
    write_key: VerifyingKey,
    object_key_commitment: Hash,
    ephemeral: ExchangeKey,
    /// In the order of their tags, which is a random order.
    slots: Vec<Slot>,
    sealed_acl: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Slot {
    tag: [u8; 16],
    sealed_keys: [u8; SEALED_KEYS_BYTES],
}

#[derive(BorshSerialize, BorshDeserialize)]
struct PaddedAcl {
    rows: Vec<(Suite, UserId, Access)>,
    padding: Vec<u8>,
}

crate::formats!(Header = "header", PaddedAcl = "acl");

/// Names a header. The generation rises by one with each header, so a replaced header can never
/// return and a refusal on its account is final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct HeaderId {
    pub generation: u64,
    pub digest: Hash,
}

impl HeaderId {
    /// A header's generation, which starts at 1; "no chain" counts as 0.
    pub fn generation_of(header: Option<Self>) -> u64 {
        header.map_or(0, |id| id.generation)
    }
}

/// As much of a header as checking a history needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct HeaderSummary {
    pub id: HeaderId,
    /// RVK.
    pub read_key: VerifyingKey,
    /// WVK.
    pub write_key: VerifyingKey,
}

/// What a slot holds.
#[derive(Clone, Debug)]
pub struct ObjectKeys {
    /// RSK.
    pub read: SigningKey,
    /// WSK, which readers lack.
    pub write: Option<SigningKey>,
    /// OSK, which seals manifests.
    pub object: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the header is not signed by the owner of this object on this server")]
    NotOwners,
    #[error("the header's slots are not a power of two from {MIN_SLOTS} to {MAX_SLOTS}, in order")]
    Shape,
    #[error("an object can have at most {} members besides its owner", MAX_SLOTS - 1)]
    TooManyMembers,
    #[error("a key in the header or the ACL has low order")]
    LowOrderKey,
    #[error("the keys in this user's slot are not the ones that the header commits to")]
    WrongKeys,
    #[error("the header's ACL does not open")]
    SealedAcl,
}

impl Header {
    /// Makes the header that follows `previous`, with fresh keys for the owner and for `acl`.
    pub fn seal(
        owner: &OwnerKeys,
        previous: Option<HeaderId>,
        acl: &Acl,
    ) -> Result<(Signed<Self>, ObjectKeys), HeaderError> {
        let slot_count = (acl.len() + 1).next_power_of_two().max(MIN_SLOTS);
        if slot_count > MAX_SLOTS {
            return Err(HeaderError::TooManyMembers);
        }
        let (read, write) = (SigningKey::generate(), SigningKey::generate());
        let object_key = Secret::generate();
        let ephemeral = ExchangeSecret::new(&Secret::generate());
        let mut header = Self {
            suite: Suite::Curve25519,
            server: owner.server,
            object: owner.object(),
            generation: HeaderId::generation_of(previous).saturating_add(1),
            read_key: read.public(),
            write_key: write.public(),
            object_key_commitment: commit(&object_key),
            ephemeral: ephemeral.public(),
            slots: Vec::with_capacity(slot_count),
            sealed_acl: seal_acl(owner, acl, slot_count),
        };
        let others = acl.iter().filter(|(member, _)| **member != owner.owner);
        for (member, access) in others.chain([(&owner.owner, &Access::Write)]) {
            let shared = ephemeral.agree(&member.0).map_err(|_| HeaderError::LowOrderKey)?;
            let write = match access {
                Access::Write => write.secret(),
                Access::Read => Secret::generate(),
            };
            let slot = header.seal_slot(&shared, &member.0, [&read.secret(), &write, &object_key]);
            header.slots.push(slot);
        }
        header.slots.resize_with(slot_count, || Slot { tag: random(), sealed_keys: random() });
        header.slots.sort_by_key(|slot| slot.tag);
        let keys = ObjectKeys { read, write: Some(write), object: object_key };
        Ok((owner.signing.sign(header), keys))
    }

    pub fn summary(&self) -> HeaderSummary {
        self.summary_with(self.digest())
    }

    fn summary_with(&self, digest: Hash) -> HeaderSummary {
        let id = HeaderId { generation: self.generation, digest };
        HeaderSummary { id, read_key: self.read_key, write_key: self.write_key }
    }

    fn seal_slot(&self, shared: &Secret, member: &ExchangeKey, keys: [&Secret; 3]) -> Slot {
        let (tag, key) = self.slot_secrets(shared, member);
        let plain = Zeroizing::new(keys.map(|key| key.expose().as_slice()).concat());
        let mut sealed = Vec::with_capacity(SEALED_KEYS_BYTES);
        key.seal_onto(&SLOT_NONCE, &plain, &mut sealed);
        Slot { tag, sealed_keys: std::array::from_fn(|at| sealed[at]) }
    }

    fn slot_secrets(&self, shared: &Secret, member: &ExchangeKey) -> ([u8; 16], Secret) {
        let context: [&[u8]; 4] =
            [&self.ephemeral.0, &member.0, self.server.as_bytes(), self.object.as_bytes()];
        let tag = shared.derive("slot-tag", &context);
        (std::array::from_fn(|at| tag.expose()[at]), shared.derive("slot-key", &context))
    }
}

fn commit(object_key: &Secret) -> Hash {
    Hash(*object_key.derive("object-key-commitment", &[]).expose())
}

fn seal_acl(owner: &OwnerKeys, acl: &Acl, slot_count: usize) -> Vec<u8> {
    let rows = acl.iter().map(|(member, access)| (Suite::Curve25519, *member, *access)).collect();
    let padding = vec![0; (slot_count - acl.len()) * ACL_ROW_BYTES];
    owner.acl_key.seal(&PaddedAcl { rows, padding }.encode())
}

/// A header that its object's owner signed. Only such a header can be opened.
#[derive(Clone, Debug)]
pub struct CheckedHeader {
    header: Header,
    summary: HeaderSummary,
}

impl CheckedHeader {
    pub fn new(
        signed: &Signed<Header>,
        server: ServerId,
        object: ObjectId,
    ) -> Result<Self, HeaderError> {
        let digest = signed.check(&object.into()).map_err(|_| HeaderError::NotOwners)?.digest();
        let header = signed.claim();
        if (header.server, header.object) != (server, object) {
            return Err(HeaderError::NotOwners);
        }
        let count = header.slots.len();
        let well_formed = count.is_power_of_two()
            && (MIN_SLOTS..=MAX_SLOTS).contains(&count)
            && header.slots.is_sorted_by_key(|slot| slot.tag)
            // The ACL is free storage otherwise.
            && header.sealed_acl.len() <= (count + 2) * ACL_ROW_BYTES;
        let checked = || Self { summary: header.summary_with(digest), header: header.clone() };
        well_formed.then(checked).ok_or(HeaderError::Shape)
    }

    pub fn summary(&self) -> &HeaderSummary {
        &self.summary
    }

    pub(crate) fn owner_key(&self) -> VerifyingKey {
        self.header.object.into()
    }

    /// Finds and opens the user's slot with one Diffie-Hellman. `None` means "not a member".
    pub fn unlock(&self, user: &ExchangeSecret) -> Result<Option<ObjectKeys>, HeaderError> {
        let header = &self.header;
        let shared = user.agree(&header.ephemeral).map_err(|_| HeaderError::LowOrderKey)?;
        let (tag, key) = header.slot_secrets(&shared, &user.public());
        let Ok(at) = header.slots.binary_search_by_key(&tag, |slot| slot.tag) else {
            return Ok(None);
        };
        let plain = key.open_with(&SLOT_NONCE, &header.slots[at].sealed_keys).map(Zeroizing::new);
        let [read, write, object]: [Secret; 3] =
            plain.and_then(|plain| borsh::from_slice(&plain).ok()).ok_or(HeaderError::WrongKeys)?;
        let (read, write) = (SigningKey::new(&read), SigningKey::new(&write));
        // Otherwise an owner could hand members different keys and show each its own content.
        if read.public() != header.read_key || commit(&object) != header.object_key_commitment {
            return Err(HeaderError::WrongKeys);
        }
        let write = (write.public() == header.write_key).then_some(write);
        Ok(Some(ObjectKeys { read, write, object }))
    }

    pub fn acl(&self, owner: &OwnerKeys) -> Result<Acl, HeaderError> {
        let plain = owner.acl_key.open(&self.header.sealed_acl).ok_or(HeaderError::SealedAcl)?;
        let padded = PaddedAcl::decode(&plain).map_err(|_| HeaderError::SealedAcl)?;
        Ok(padded.rows.into_iter().map(|(_, member, access)| (member, access)).collect())
    }
}

#[cfg(test)]
mod tests;
