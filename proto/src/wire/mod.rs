//! The calls that a server answers.
//!
//! Each is an HTTP POST whose body is one frame, holding an [`Envelope`], and then any ciphertext.
//! The answer is one frame, holding the reply or a [`Rejection`](crate::Rejection), and then any
//! ciphertext. A frame is a 32-bit little-endian length and that many bytes.

mod segments;

use std::ops::Range;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

pub use segments::{
    DescribeSegments, PutSegment, ReadOrder, ReadSegments, SegmentOrder, SegmentStored,
    SegmentsRead,
};

use crate::changes::Page;
use crate::content::ContentId;
use crate::crypto::Signed;
use crate::map::MapProof;
pub use crate::payment::Payment;
use crate::segment::{SegmentList, SegmentTerms, Usage};
use crate::token::{Number, Token};
use crate::work::{Challenge, Work};
use crate::{
    Checkpoint, Descriptor, Epoch, Extensible, FolderMark, Format, Header, Installed, Manifest,
    ObjectId, Opened, Receipt, Refusal, Request, Seq, ServerId, Ticket, Version, Window,
};

/// The largest header, and a full page of history, fit with room to spare.
pub const MAX_FRAME_BYTES: usize = 1 << 20;
pub const MAX_TOKENS_PER_CALL: usize = 64;
pub const ENTRIES_PER_PAGE: usize = 1024;
/// For [`AwaitVersion`]. Clients and proxies give up on a silent connection after a minute.
pub const LONGEST_WAIT: Duration = Duration::from_secs(45);

pub trait Call: Format {
    const PATH: &'static str;
    type Reply: Format;
}

/// Gives each call its route, its label and its reply.
#[macro_export]
macro_rules! calls {
    ($($call:ty => $reply:ty, $name:literal;)+) => {$(
        impl $crate::Format for $call {
            const LABEL: &'static str = concat!($name, "-call");
        }
        impl $crate::Format for $reply {
            const LABEL: &'static str = concat!($name, "-reply");
        }
        impl $crate::wire::Call for $call {
            const PATH: &'static str = concat!("/v1/", $name);
            type Reply = $reply;
        }
    )+};
}

calls! {
    Describe => Description, "describe";
    Stage => Staged, "stage";
    Reserve => Credit, "reserve";
    IssueTokens => IssuedTokens, "tokens";
    ListHeads => Heads, "heads";
    ListEntries => Entries, "entries";
    ProveHead => OneHead, "head";
    ListChanges => Changes, "changes";
    PutSegment => SegmentStored, "put-segment";
    ReadSegments => SegmentsRead, "read-segments";
    AwaitVersion => VersionHint, "await";
}

/// Is answered once the object's version is another than `known`, or after [`LONGEST_WAIT`].
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct AwaitVersion {
    pub object: ObjectId,
    pub known: Version,
}

/// Unsigned, so it is only a reason to make a GET.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct VersionHint {
    pub version: Option<Version>,
}

crate::formats!(Open = "open-call");
// Version 2 of each is about a folder.
crate::extensible_formats! {
    OpenReply = "open-reply",
    Submit = "submit-call",
    SubmitReply = "submit-reply",
}

impl Call for Open {
    const PATH: &'static str = "/v1/open";
    type Reply = OpenReply;
}

impl Call for Submit {
    const PATH: &'static str = "/v1/submit";
    type Reply = SubmitReply;
}

impl Call for DescribeSegments {
    const PATH: &'static str = Describe::PATH;
    type Reply = SegmentTerms;
}

pub fn frame(message: &impl Format) -> Vec<u8> {
    let bytes = message.encode();
    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_le_bytes()[..], &bytes].concat()
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Envelope {
    /// Bound to `call`, which in turn names the hash of any ciphertext.
    pub work: Option<Work>,
    pub call: Vec<u8>,
}

crate::formats!(Envelope = "envelope", StagingOrder = "staging-order");

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Describe;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Description {
    pub descriptor: Descriptor,
    /// Where the server suggests reading its ledger; `None` is the server's own address.
    pub ledger_url: Option<String>,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Open {
    pub object: ObjectId,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct OpenReply {
    pub statement: Signed<Opened>,
    pub header: Option<Signed<Header>>,
    pub manifest: Option<Installed>,
    /// A hint: results come from receipts.
    pub version: Option<Version>,
    pub credit: Credit,
    pub challenge: Challenge,
    /// Set if, and only if, the manifest is a folder's.
    #[borsh(skip)]
    pub segments: Option<Usage>,
}

impl Extensible for OpenReply {
    type Extension = (FolderMark, Usage);

    fn extension(&self) -> Option<Self::Extension> {
        Some((self.manifest.as_ref()?.manifest.folder?, self.segments.unwrap_or_default()))
    }

    fn extended(mut self, (mark, usage): Self::Extension) -> Option<Self> {
        self.manifest.as_mut()?.manifest.folder = Some(mark);
        Some(Self { segments: Some(usage), ..self })
    }
}

/// A request, with the things whose hashes it names.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Submit {
    pub request: Signed<Request>,
    pub ticket: Ticket,
    pub header: Option<Signed<Header>>,
    pub manifest: Option<Manifest>,
    pub content: Transfer,
    /// Reserved for the object if, and only if, the request gets an entry.
    pub tokens: Vec<Token>,
    /// For a folder's COMMIT, which is always conditional: the list whose hash the manifest holds.
    ///
    /// If the COMMIT would apply, it can be rejected with `SegmentsMissing`, or with `NeedsCredit`
    /// if the held segments would grow beyond the credit. Mend that, and send it again.
    #[borsh(skip)]
    pub segments: Option<SegmentList>,
}

impl Extensible for Submit {
    type Extension = (FolderMark, Option<SegmentList>);

    fn extension(&self) -> Option<Self::Extension> {
        Some((self.manifest.as_ref()?.folder?, self.segments.clone()))
    }

    fn extended(mut self, (mark, segments): Self::Extension) -> Option<Self> {
        self.manifest.as_mut()?.folder = Some(mark);
        Some(Self { segments, ..self })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Transfer {
    None,
    /// For a GET: send these chunks. The range is not signed, so that history does not show it.
    Fetch(Range<u64>),
    /// The ciphertext, one part at most, follows the frame.
    Attached,
    Staged(UploadId),
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum SubmitReply {
    /// For a GET that read content, `manifest` is set unless the content's grace period is over.
    /// If any chunk was asked for, the frame is then followed by the roots of all parts and, for
    /// each part touched, by its leaves and the chunks.
    Entered {
        receipt: Receipt,
        manifest: Option<Installed>,
    },
    Refused(Signed<Refusal>),
}

impl Extensible for SubmitReply {
    type Extension = FolderMark;

    fn extension(&self) -> Option<FolderMark> {
        let Self::Entered { manifest, .. } = self else { return None };
        manifest.as_ref()?.manifest.folder
    }

    fn extended(mut self, mark: FolderMark) -> Option<Self> {
        let Self::Entered { manifest, .. } = &mut self else { return None };
        manifest.as_mut()?.manifest.folder = Some(mark);
        Some(self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct UploadId(pub [u8; 16]);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Stage {
    /// Signed with the current WSK, or with PSK.
    pub order: Signed<StagingOrder>,
    pub tokens: Vec<Token>,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StagingOrder {
    pub server: ServerId,
    pub object: ObjectId,
    pub upload: UploadId,
    pub action: StagingAction,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum StagingAction {
    /// The part's ciphertext follows the frame. Parts go in order.
    Append {
        index: u64,
        part: ContentId,
    },
    Count,
    Discard,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Staged {
    pub parts: u64,
    pub credit: Credit,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Reserve {
    pub object: ObjectId,
    pub tokens: Vec<Token>,
}

/// How many tokens have been spent on an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Credit(pub u64);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct IssueTokens {
    pub payment: Payment,
    pub blinded: Vec<Number>,
}

/// For the first numbers of the batch: all of them, unless an order ends there.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct IssuedTokens(pub Vec<Number>);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ListHeads {
    pub object: ObjectId,
    pub window: Window,
}

/// One for each checkpointed epoch, from the window's anchor to its last. If some of the window has
/// been pruned, they start with the last epoch that has.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Heads(pub Vec<ProvenHead>);

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct ProvenHead {
    pub checkpoint: Signed<Checkpoint>,
    pub proof: MapProof,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ProveHead {
    pub object: ObjectId,
    pub epoch: Epoch,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct OneHead(pub ProvenHead);

/// Asks for change lists, from this page of this epoch's to the end of its window.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ListChanges {
    pub epoch: Epoch,
    pub page: u32,
}

/// In order. With fewer than [`PAGES_PER_REPLY`](crate::changes::PAGES_PER_REPLY), there are no more.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Changes(pub Vec<Page>);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ListEntries {
    pub object: ObjectId,
    pub window: Window,
    pub from: Seq,
}

/// A full page of entries, or all that are left up to the window's last checkpoint.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Entries(pub Vec<Receipt>);
