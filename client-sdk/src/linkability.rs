//! Which calls the server may see as one client's.

use std::io;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{Label, blocking, files};
use ghostor_proto::crypto::Secret;
use ghostor_proto::{Name, ObjectId};

use crate::home::Home;

/// Trades privacy for speed: calls that share a Tor circuit need not wait for a new one, and the
/// server can tell that they come from one client.
///
/// The shared circuits of one process all end when it does, which can link them to each other too.
///
/// With direct connections from an IPv6 prefix, the same calls share a source address. Token
/// fetches, ledger reads and verification share nothing, whatever is chosen here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Linkability {
    /// No two calls can be linked.
    #[default]
    PerCall,
    /// Calls on one object can be linked, so the server can count its members and follow each.
    PerObject,
    /// All calls under this name can be linked, and with them their objects. The name is not sent.
    Pseudonym(String),
}

impl Linkability {
    pub(crate) async fn label(&self, home: &Home, object: ObjectId) -> io::Result<Label> {
        let (kind, name) = match self {
            Self::PerCall => return Ok(Label::Alone),
            Self::PerObject => ("circuit/object", object.as_bytes().to_vec()),
            Self::Pseudonym(name) => ("circuit/pseudonym", Name::normalize(name).into_bytes()),
        };
        let folder = home.folder().to_owned();
        let Salt(salt) = blocking(move || Salt::of(&folder)).await?;
        Ok(Label::Shared(*salt.derive(kind, &[&name]).expose()))
    }
}

/// One for each home, so that two users or devices with the same pseudonym share nothing.
#[derive(BorshSerialize, BorshDeserialize)]
struct Salt(Secret);

ghostor_proto::formats!(Salt = "pseudonym-salt");

impl Salt {
    fn of(home: &Path) -> io::Result<Self> {
        let path = home.join("pseudonyms.salt");
        let lock = files::open_private(&home.join("init.lock"))?;
        lock.lock()?;
        if let Some(salt) = files::load(&path)? {
            return Ok(salt);
        }
        let salt = Self(Secret::generate());
        files::save(&path, &salt).map(|()| salt)
    }
}
