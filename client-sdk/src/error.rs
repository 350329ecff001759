use std::io;
use std::path::PathBuf;

use ghostor_folders::FolderPath;
use ghostor_ledger::LedgerError;
use ghostor_proto::payment::PaymentProblem;
use ghostor_proto::text::Inert;
use ghostor_proto::{Endpoint, ParseError, Rejection, ServerId, Version};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. Text that came from others is escaped when the error is displayed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The folder holds no user.
    #[error("there is no user in {}; make one with `ghostor init ADDRESS`", .0.display())]
    NotInitialized(PathBuf),
    /// The folder holds a user, whose key is never overwritten.
    #[error("{} holds a user already; choose another home", .0.display())]
    AlreadyInitialized(PathBuf),
    /// The home has an [`Agent`](crate::Agent) already.
    #[error("an agent is running for {} already", .0.display())]
    AgentRunning(PathBuf),
    /// An argument is malformed or over a limit.
    #[error("{0}")]
    InvalidInput(String),

    /// The object with this name does not exist, or has been deleted.
    #[error("there is no object named `{}`", Inert(.0))]
    NotFound(String),
    /// The object is not shared with this user, or no longer.
    #[error("you have no access to `{}`; ask its owner to share it with your id", Inert(.0))]
    NoAccess(String),
    /// The object is shared with this user for reading only.
    #[error("you may read `{}` but not write it", Inert(.0))]
    ReadOnly(String),
    /// Only the owner may do this.
    #[error("`{}` belongs to someone else, and only its owner can do that", Inert(.0))]
    NotOwner(String),
    /// The name stands for another object.
    #[error("the name `{}` is in use; choose another", Inert(.0))]
    NameTaken(String),
    /// The link is to another server than this user's.
    #[error("the link is for the server {0}, and this home uses another")]
    OtherServer(ServerId),
    /// The write's condition was false, and nothing was written.
    #[error("the condition failed: {}", describe(*.current))]
    ConditionFailed {
        /// The version that was current, or `None` if there was no content.
        current: Option<Version>,
    },
    /// The range starts at or after the end of the content.
    #[error("the range starts past the end of the object, which has {size} bytes")]
    RangePastEnd {
        /// The content's length.
        size: u64,
    },
    /// A writer or the owner stored something that does not open. The server is not at fault.
    #[error("the object cannot be read: {0}")]
    Unreadable(String),
    /// The object kept changing, and nothing was written.
    #[error("the object kept changing while this call ran; try again")]
    Contended,

    /// The folder with this name does not exist, or has been deleted.
    #[error("there is no folder named `{}`", Inert(.0))]
    FolderNotFound(String),
    /// The server is of a release without folders. Nothing was changed or spent.
    #[error("this server has no folders; its operator has to upgrade it")]
    NoFolders,
    /// The folder's credit is used up, and no token is to be had. The change was not made.
    #[error("the folder is full, and the wallet has too few tokens; see `ghostor tokens --help`")]
    FolderFull,
    /// Nothing in the folder has this path.
    #[error("there is no `{0}` in the folder")]
    PathNotFound(FolderPath),
    /// A change's precondition on this path was false, and nothing was changed.
    #[error("`{0}` is not as the change expected, so nothing was changed")]
    PathChanged(FolderPath),
    /// The directory has something in it.
    #[error("the directory `{0}` is not empty")]
    NotEmpty(FolderPath),
    /// Part of a folder is withheld, spoiled or malformed. The rest of it can still be read.
    #[error("{} cannot be read: {cause}", .path.as_ref().map_or("the folder".into(), |path| format!("`{path}`")))]
    Damaged {
        /// The file or directory, or `None` for the folder's own records.
        path: Option<FolderPath>,
        /// What is wrong with it.
        cause: String,
    },

    /// A sync will not go on until a person has looked at it.
    #[error(transparent)]
    SyncStopped(ghostor_sync::Stop),

    /// No answer came.
    #[error("cannot reach the server at {endpoint}: {}", Inert(.cause))]
    Unreachable {
        /// Where the server was sought.
        endpoint: Endpoint,
        /// What went wrong.
        cause: String,
    },
    /// The home's SOCKS proxy is down, is none, or takes no login. Nothing was sent any other way.
    #[error("the SOCKS proxy at {proxy} does not work: {}", Inert(.cause))]
    Proxy {
        /// Where the proxy was sought.
        proxy: Endpoint,
        /// What went wrong.
        cause: String,
    },
    /// The built-in Tor could not start, or has lost its network. Nothing was sent any other way.
    #[error("{}", Inert(.0))]
    Tor(String),
    /// Something other than the pinned server answers at its address. It was sent no request.
    #[error(
        "what answers at {0} does not have the server's TLS key; the server has moved, or someone \
         is in between"
    )]
    WrongTlsKey(Endpoint),
    /// The server turned the call down.
    #[error("the server turned the call down: {0}")]
    Rejected(Rejection),
    /// A payment got no tokens. If it was made, the same call can still claim them.
    #[error(transparent)]
    Payment(#[from] PaymentProblem),
    /// The wallet has too few tokens, and the server gives none for work.
    #[error(
        "the wallet has too few tokens, and this server gives none for work; see `ghostor tokens --help`"
    )]
    NoTokens,
    /// The server asks for more proof of work than this home allows.
    #[error("the server asks for {bits} bits of work, over this home's `max_work_bits`; try later")]
    WorkTooHard {
        /// The difficulty asked for.
        bits: u8,
    },
    /// The ledger is away, or is not the server's.
    #[error("{0}")]
    Ledger(String),
    /// A change was sent and neither confirmed nor refused. Verification settles it.
    #[error("{0}. It is unknown whether the change took effect; `ghostor verify` will tell")]
    OutcomeUnknown(Box<Error>),

    /// The server's answer failed a check, and was not used.
    #[error("the server's answer failed a check: {}", Inert(.0))]
    BadReply(String),
    /// The server contradicted what it signed before. An alarm has been raised.
    #[error("the server contradicts itself: {0}. Run `ghostor verify`")]
    Contradiction(String),
    /// The server has been proven to misbehave. See [`Options::salvage`](crate::Options::salvage).
    #[error(
        "this server is proven to have misbehaved (see {}); to carry your data away all the same, \
         use --salvage",
        .proof.display()
    )]
    ServerMisbehaved {
        /// The proof file.
        proof: PathBuf,
    },

    /// The home's database is damaged, locked for too long, or from a newer release.
    #[error("the home's database cannot be used: {0}")]
    Home(String),
    /// A local file, or the caller's own reader or writer, failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn describe(current: Option<Version>) -> String {
    current.map_or("the object does not exist".into(), |v| format!("the object is at version {v}"))
}

impl Error {
    pub(crate) fn bad_reply(problem: impl ToString) -> Self {
        Self::BadReply(problem.to_string())
    }

    pub(crate) fn ledger(problem: LedgerError) -> Self {
        Self::Ledger(problem.to_string())
    }
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::InvalidInput(error.to_string())
    }
}

impl From<ghostor_sync::Error> for Error {
    fn from(error: ghostor_sync::Error) -> Self {
        match error {
            ghostor_sync::Error::Stopped(stop) => Self::SyncStopped(stop),
            // The next round uploads it again.
            ghostor_sync::Error::Folder(ghostor_folders::Error::PrunedMeanwhile(_)) => {
                Self::Contended
            }
            ghostor_sync::Error::Folder(error) => error.into(),
            ghostor_sync::Error::Io(error) => error.into(),
        }
    }
}

impl From<ghostor_folders::Error> for Error {
    fn from(error: ghostor_folders::Error) -> Self {
        use ghostor_folders::Error as Tree;
        match error {
            Tree::NotFound(path) => Self::PathNotFound(path),
            Tree::ConditionFailed(path) => Self::PathChanged(path),
            Tree::NotEmpty(path) => Self::NotEmpty(path),
            Tree::RangePastEnd { size } => Self::RangePastEnd { size },
            Tree::Unreadable { path, problem } => {
                Self::Damaged { path, cause: problem.to_string() }
            }
            Tree::Contended => Self::Contended,
            Tree::Full(_) => Self::FolderFull,
            Tree::Store(cause) => {
                cause.downcast().map_or_else(|other| io::Error::other(other).into(), |ours| *ours)
            }
            Tree::Local { ref cause, .. } => io::Error::new(cause.kind(), error.to_string()).into(),
            Tree::Input(cause) => cause.into(),
            other => Self::InvalidInput(other.to_string()),
        }
    }
}
