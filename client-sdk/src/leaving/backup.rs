//! A home in one file, sealed under its user's seed. The seed itself is not in it.
//!
//! The file is a frame with a random salt, and then frames of sealed pieces. Each piece has its own
//! key, from the salt and its number, and the last says so: none can be moved, dropped or added.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::crypto::random;
use ghostor_proto::wire::{MAX_FRAME_BYTES, frame};
use ghostor_proto::{Descriptor, Format, Seed};
use zeroize::Zeroizing;

use crate::User;
use crate::error::Result;
use crate::home::{self, SETTINGS_FILE};

const PIECE_BYTES: u64 = 1 << 19;

#[derive(BorshSerialize, BorshDeserialize)]
struct Preamble([u8; 32]);

#[derive(BorshSerialize, BorshDeserialize)]
struct Sealed(Vec<u8>);

#[derive(BorshSerialize, BorshDeserialize)]
enum Piece {
    Server { descriptor: Descriptor, settings: Vec<u8> },
    Database(Vec<u8>),
    End,
}

ghostor_proto::formats!(
    Preamble = "home-backup",
    Sealed = "home-backup-frame",
    Piece = "home-backup-piece"
);

impl User {
    /// Writes the catalog, the wallet, the evidence and the settings to one file, which appears whole
    /// or not at all. Only the recovery phrase opens it, so it can be kept anywhere.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let (path, user) = (path.as_ref().to_owned(), self.clone());
        let snapshot = self.home.snapshot().await?;
        blocking(move || {
            let (mut draft, salt) = (files::draft_for(&path)?, random());
            draft.write_all(&frame(&Preamble(salt))).map_err(files::at(&path))?;
            let mut keys = (0..).map(|number| user.keys.seed.backup_key(&salt, number));
            let mut write = |piece: Piece| {
                let sealed = keys.next().map(|key| key.seal(&Zeroizing::new(piece.encode())));
                draft
                    .write_all(&frame(&Sealed(sealed.unwrap_or_default())))
                    .map_err(files::at(&path))
            };
            let settings = files::read_small(&user.folder().join(SETTINGS_FILE))?.to_vec();
            write(Piece::Server { descriptor: user.home.server().descriptor().clone(), settings })?;
            let database = snapshot.reopen()?;
            loop {
                let mut bytes = Vec::new();
                match (&database).take(PIECE_BYTES).read_to_end(&mut bytes)? {
                    0 => break write(Piece::End)?,
                    _ => write(Piece::Database(bytes))?,
                }
            }
            Ok(files::install(draft, &path)?)
        })
        .await
    }

    /// Makes a home in the folder `home` from a backup and its user's phrase. Nothing is sent.
    ///
    /// Stop using the old home: a token that both spend links two objects.
    pub async fn restore(
        home: impl AsRef<Path>,
        backup: impl AsRef<Path>,
        phrase: &str,
    ) -> Result<Self> {
        let (folder, path, seed) =
            (home.as_ref().to_owned(), backup.as_ref().to_owned(), Seed::from_phrase(phrase)?);
        blocking(move || {
            let mut file = BufReader::new(File::open(&path).map_err(files::at(&path))?);
            let Preamble(salt) = read_frame(&mut file).map_err(files::at(&path))?;
            let mut number = 0..;
            let mut next = || {
                let key = seed.backup_key(&salt, number.next().unwrap_or_default());
                let Sealed(sealed) = read_frame(&mut file).map_err(files::at(&path))?;
                let piece = key.open(&sealed).and_then(|bytes| Piece::decode(&bytes).ok());
                piece.ok_or_else(|| files::invalid(&path, "it is damaged, or another phrase's"))
            };
            let Piece::Server { descriptor, settings } = next()? else {
                return Err(files::invalid(&path, "it names no server").into());
            };
            home::restore(&folder, &seed, &descriptor, &settings, |database| {
                while let Piece::Database(bytes) = next()? {
                    database.write_all(&Zeroizing::new(bytes))?;
                }
                Ok(())
            })
        })
        .await?;
        Self::open(home).await
    }
}

fn read_frame<T: Format>(file: &mut impl Read) -> io::Result<T> {
    let unusable =
        || io::Error::new(io::ErrorKind::InvalidData, "it is cut short, or no backup of a home");
    let mut len = [0; 4];
    file.read_exact(&mut len).map_err(|_| unusable())?;
    let len = Some(u32::from_le_bytes(len) as usize).filter(|len| *len <= MAX_FRAME_BYTES);
    let mut bytes = vec![0; len.ok_or_else(unusable)?];
    file.read_exact(&mut bytes).map_err(|_| unusable())?;
    T::decode(&bytes).map_err(io::Error::other)
}
