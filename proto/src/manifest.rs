//! The manifest: which ciphertext is an object's content, and the sealed key that opens it.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::content::{ContentId, padded_len};
use crate::crypto::{Secret, Signed};
use crate::format::encode_as;
use crate::{CheckedHeader, Format, Hash, Operation, Request};

/// An application's own notes on an object, encrypted with it.
pub type Metadata = BTreeMap<String, String>;

/// The most metadata on one object, counting 8 bytes a pair besides its key and value.
pub const MAX_METADATA_BYTES: usize = 8000;
const MIN_PADDED_SECRETS: usize = 256;
const MAX_SEALED_SECRETS: usize = 8192 + 40;
/// The first byte of padding that goes on with the time of the write. Plain padding has 0 there.
const DATED: u8 = 1;
/// The last second of the year 9999. A writer chooses the time, and a later one has no date.
const LATEST_SECOND: u64 = 253_402_300_799;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Manifest {
    pub content: ContentId,
    sealed_secrets: Vec<u8>,
    /// Makes this a folder's manifest, which is a type of its own with another hash. Nested in a
    /// message, the mark travels in that message's extension.
    #[borsh(skip)]
    pub folder: Option<FolderMark>,
}

/// What a folder's manifest has besides. An object is a folder or not from its CREATE to its DELETE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct FolderMark {
    /// The hash of the [`SegmentList`](crate::segment::SegmentList) that comes with a COMMIT.
    /// CREATE has none, and SET_ACL applies none, whatever stands here.
    pub list: Option<Hash>,
}

const FOLDER_LABEL: &str = "folder-manifest";

impl Format for Manifest {
    const LABEL: &'static str = "manifest";

    /// Only an ordinary manifest decodes again: a folder's is encoded by itself just to be hashed.
    fn encode(&self) -> Vec<u8> {
        match self.folder {
            None => encode_as(Self::LABEL, Self::VERSION, self),
            Some(mark) => encode_as(FOLDER_LABEL, Self::VERSION, &(self, mark)),
        }
    }
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ManifestSecrets {
    pub data_key: Secret,
    /// The content's length without padding.
    pub len: u64,
    pub metadata: Metadata,
    /// Travels in the padding, which clients that know nothing of it pass over.
    #[borsh(skip)]
    pub modified: Option<WriteTime>,
}

/// When content was written, in seconds since 1970 by its writer's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WriteTime(u64);

impl WriteTime {
    pub fn new(time: SystemTime) -> Option<Self> {
        Some(Self(time.duration_since(UNIX_EPOCH).ok()?.as_secs()))
    }

    pub fn time(self) -> Option<SystemTime> {
        (self.0 <= LATEST_SECOND).then(|| UNIX_EPOCH + Duration::from_secs(self.0))
    }

    fn to_padding(self) -> Vec<u8> {
        [&[DATED][..], &self.0.to_le_bytes()].concat()
    }

    /// Other padding is no error, or clients would differ on whether a manifest opens.
    fn in_padding(padding: &[u8]) -> Option<Self> {
        Some(Self(u64::from_le_bytes(*padding.strip_prefix(&[DATED])?.first_chunk()?)))
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct PaddedSecrets {
    secrets: ManifestSecrets,
    padding: Vec<u8>,
}

impl PaddedSecrets {
    fn into_secrets(self) -> ManifestSecrets {
        ManifestSecrets { modified: WriteTime::in_padding(&self.padding), ..self.secrets }
    }
}

crate::formats!(PaddedSecrets = "manifest-secrets");

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    #[error("the manifest was not installed by a writer or the owner under this header")]
    NotInstalled,
    #[error("the manifest is too large or gives an impossible length")]
    Shape,
    #[error("the last writer left a manifest that does not open")]
    Unreadable,
}

impl Manifest {
    pub fn seal(object_key: &Secret, content: ContentId, secrets: ManifestSecrets) -> Self {
        let padding = secrets.modified.map(WriteTime::to_padding).unwrap_or_default();
        let mut padded = PaddedSecrets { secrets, padding };
        let bare = Zeroizing::new(padded.encode()).len();
        padded.padding.extend(vec![0; bare.next_power_of_two().max(MIN_PADDED_SECRETS) - bare]);
        let sealed_secrets = object_key.seal(&Zeroizing::new(padded.encode()));
        Self { content, sealed_secrets, folder: None }
    }

    /// Makes it a folder's, with the hash of a COMMIT's list of segments if there is one.
    pub fn of_folder(self, list: Option<Hash>) -> Self {
        Self { folder: Some(FolderMark { list }), ..self }
    }

    pub fn metadata_fits(metadata: &Metadata) -> bool {
        let bytes: usize = metadata.iter().map(|(key, value)| key.len() + value.len() + 8).sum();
        bytes <= MAX_METADATA_BYTES
    }

    pub fn check_shape(&self) -> Result<(), ManifestError> {
        let fits = self.content.is_possible() && self.sealed_secrets.len() <= MAX_SEALED_SECRETS;
        fits.then_some(()).ok_or(ManifestError::Shape)
    }
}

/// A manifest with the request that made it current.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Installed {
    pub manifest: Manifest,
    pub request: Signed<Request>,
}

/// A manifest that a writer or the owner signed. Readers hold OSK too, so a manifest that merely
/// opens could be the work of a reader and the server together.
#[derive(Clone, Debug)]
pub struct CheckedManifest {
    installed: Installed,
    digest: Hash,
}

impl CheckedManifest {
    pub fn new(installed: Installed, header: &CheckedHeader) -> Result<Self, ManifestError> {
        let Installed { manifest, request } = &installed;
        let (claim, current) = (request.claim(), header.summary());
        // Every change of header re-seals the manifest, so the installer names the current header.
        let (key, under) = match &claim.operation {
            Operation::Commit { .. } => (current.write_key, claim.header),
            other => (header.owner_key(), other.new_header().map(|summary| summary.id)),
        };
        let digest = manifest.digest();
        if under != Some(current.id)
            || claim.operation.new_manifest() != Some(digest)
            || request.verify(&key).is_err()
        {
            return Err(ManifestError::NotInstalled);
        }
        manifest.check_shape()?;
        Ok(Self { installed, digest })
    }

    /// Whether this came of checking exactly that.
    pub fn is(&self, installed: &Installed) -> bool {
        self.installed == *installed
    }

    pub fn digest(&self) -> Hash {
        self.digest
    }

    pub fn content(&self) -> ContentId {
        self.installed.manifest.content
    }

    pub fn is_folders(&self) -> bool {
        self.installed.manifest.folder.is_some()
    }

    pub fn open(&self, object_key: &Secret) -> Result<ManifestSecrets, ManifestError> {
        object_key
            .open(&self.installed.manifest.sealed_secrets)
            .and_then(|plain| PaddedSecrets::decode(&plain).ok())
            .map(PaddedSecrets::into_secrets)
            .filter(|secrets| padded_len(secrets.len) == self.content().padded_len())
            .ok_or(ManifestError::Unreadable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::SigningKey;
    use crate::{Acl, Epoch, Head, Header, Seed, Seq, ServerId};

    const SERVER: ServerId = ServerId(Hash([1; 32]));
    const CONTENT: ContentId = ContentId { len: 256 + 16, root: Hash::ZERO };

    const NOON: WriteTime = WriteTime(1_798_113_600);

    fn sealed(key: &Secret, len: u64, note: &str) -> Manifest {
        let metadata = Metadata::from([("note".into(), note.into())]);
        Manifest::seal(
            key,
            CONTENT,
            ManifestSecrets { data_key: Secret::generate(), len, metadata, modified: Some(NOON) },
        )
    }

    #[test]
    fn only_a_writers_manifest_under_this_header_is_trusted() {
        let owner = Seed::generate().owner_keys(SERVER, &"chart".parse().unwrap());
        let (signed, keys) = Header::seal(&owner, None, &Acl::new()).unwrap();
        let header = CheckedHeader::new(&signed, SERVER, owner.object()).unwrap();
        let (current, write) = (Some(header.summary().id), keys.write.as_ref().unwrap());
        let install = |key: &SigningKey, under, named: &Manifest, shown: &Manifest| {
            let prepare = Head { seq: Seq(2), hash: Hash::ZERO };
            let request = key.sign(Request {
                server: SERVER,
                object: owner.object(),
                epoch: Epoch(1),
                header: under,
                nonce: Hash::ZERO,
                operation: Operation::Commit { prepare, manifest: named.digest(), expected: None },
            });
            CheckedManifest::new(Installed { manifest: shown.clone(), request }, &header)
        };
        let (good, other) = (sealed(&keys.object, 3, "a"), sealed(&keys.object, 3, "b"));

        let checked = install(write, current, &good, &good).unwrap();
        assert_eq!(checked.open(&keys.object).unwrap().metadata["note"], "a");
        assert_eq!(checked.open(&Secret::generate()).unwrap_err(), ManifestError::Unreadable);
        for forged in [
            install(&keys.read, current, &good, &good),
            install(write, None, &good, &good),
            install(write, current, &good, &other),
            install(write, current, &good, &good.clone().of_folder(None)),
            install(write, current, &good.clone().of_folder(None), &good),
        ] {
            assert_eq!(forged.unwrap_err(), ManifestError::NotInstalled);
        }

        let too_long = sealed(&keys.object, 257, "");
        let checked = install(write, current, &too_long, &too_long).unwrap();
        assert_eq!(checked.open(&keys.object).unwrap_err(), ManifestError::Unreadable);
        let huge = Manifest { content: ContentId { len: u64::MAX, ..CONTENT }, ..good };
        assert_eq!(install(write, current, &huge, &huge).unwrap_err(), ManifestError::Shape);
    }

    #[test]
    fn the_time_is_in_the_padding_and_other_padding_means_no_time() {
        /// The sealed structure as clients without the time have it.
        #[derive(BorshSerialize, BorshDeserialize)]
        struct Undated(Secret, u64, Metadata, Vec<u8>);
        crate::formats!(Undated = "manifest-secrets");

        let key = Secret::generate();
        let plain = key.open(&sealed(&key, 3, "a").sealed_secrets).unwrap();
        assert_eq!(plain.len(), MIN_PADDED_SECRETS);
        let Undated(data_key, len, metadata, padding) = Undated::decode(&plain).unwrap();
        assert_eq!((len, metadata.len()), (3, 1));

        let time_in = |padding: &[u8]| {
            let plain = Undated(data_key.clone(), len, metadata.clone(), padding.into()).encode();
            PaddedSecrets::decode(&plain).unwrap().into_secrets().modified?.time()
        };
        assert_eq!(time_in(&padding), Some(UNIX_EPOCH + Duration::from_secs(NOON.0)));
        let far_off = WriteTime(u64::MAX).to_padding();
        for other in [&[][..], &[0; 99], &padding[..8], &[2, 1, 0, 0, 0, 0, 0, 0, 0], &far_off] {
            assert_eq!(time_in(other), None);
        }
    }

    #[test]
    fn metadata_is_padded_and_the_most_of_it_fits() {
        let key = Secret::generate();
        assert_eq!(sealed(&key, 0, "").encode().len(), sealed(&key, 99, "x-ray").encode().len());
        assert_eq!(sealed(&key, 0, &"x".repeat(MAX_METADATA_BYTES - 12)).check_shape(), Ok(()));
        assert!(sealed(&key, 0, &"x".repeat(9000)).check_shape().is_err());
    }
}
