//! Sealed records in numbered files, which are only appended to: what has been written and not sent,
//! and the notes that say where it belongs. Having both in one file lets one sync cover both.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_proto::Format;
use ghostor_proto::crypto::{Secret, random};

use crate::lock;

const SHEET_BYTES: u64 = 256 << 20;
const TAG_BYTES: usize = 16;
/// The kind, and the length in four bytes.
const FRAME_BYTES: usize = 5;
const DAMAGED: &str = "it is damaged, and has changes that were not sent; to do without all of \
    them, move its directory away";
const EXTENSION: &str = "spool";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Content,
    Note,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Heading {
    salt: [u8; 32],
}

ghostor_proto::formats!(Heading = "mount-spool");

/// One file. Its key is its own and no place in it is written twice, so a place can be a nonce.
pub struct Sheet {
    pub number: u64,
    path: PathBuf,
    file: File,
    cipher: LessSafeKey,
}

/// It keeps its sheet from being deleted.
#[derive(Clone)]
pub struct Record {
    pub sheet: Arc<Sheet>,
    pub place: u64,
    pub len: u32,
}

pub struct Spool {
    directory: PathBuf,
    secret: Secret,
    state: Mutex<State>,
}

struct State {
    /// By number.
    sheets: Vec<Arc<Sheet>>,
    /// Of the last sheet, if that may be appended to.
    end: Option<u64>,
    appended_bytes: u64,
}

impl Spool {
    pub fn open(directory: &Path, secret: &Secret) -> io::Result<Self> {
        let mut sheets = Vec::new();
        for path in directory.read_dir().map_err(files::at(directory))? {
            let path = path?.path();
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
            if let Some(number) =
                number.filter(|_| path.extension().is_some_and(|e| e == EXTENSION))
            {
                sheets.push(Arc::new(Sheet::open(number, path, secret)?));
            }
        }
        sheets.sort_by_key(|sheet| sheet.number);
        let state = State { sheets, end: None, appended_bytes: 0 }.into();
        Ok(Self { directory: directory.into(), secret: secret.clone(), state })
    }

    pub fn sheets(&self) -> Vec<Arc<Sheet>> {
        lock(&self.state).sheets.clone()
    }

    pub fn append(&self, kind: Kind, plaintext: &[u8]) -> io::Result<Record> {
        let state = &mut *lock(&self.state);
        let (sheet, place) = match (state.sheets.last(), state.end.take()) {
            (Some(sheet), Some(end)) if end < SHEET_BYTES => (sheet.clone(), end),
            _ => self.begin_sheet(state)?,
        };
        let len = u32::try_from(plaintext.len()).map_err(|_| io::ErrorKind::FileTooLarge)?;
        let mut bytes = Vec::with_capacity(FRAME_BYTES + plaintext.len() + TAG_BYTES);
        bytes.extend([kind as u8].into_iter().chain(len.to_le_bytes()));
        bytes.extend_from_slice(plaintext);
        let body = &mut bytes[FRAME_BYTES..];
        let tag =
            sheet.cipher.seal_in_place_separate_tag(nonce(place), Aad::from([kind as u8]), body);
        bytes.extend_from_slice(tag.map_err(io::Error::other)?.as_ref());
        // If this fails, the next record begins another sheet.
        sheet.file.write_all_at(&bytes, place).map_err(files::at(&sheet.path))?;
        state.end = Some(place + bytes.len() as u64);
        state.appended_bytes += bytes.len() as u64;
        Ok(Record { sheet, place, len })
    }

    /// Durable when it returns, with all that came before it.
    pub fn note(&self, plaintext: &[u8]) -> io::Result<u64> {
        let Record { sheet, .. } = self.append(Kind::Note, plaintext)?;
        sheet.file.sync_data().map_err(files::at(&sheet.path)).map(|()| sheet.number)
    }

    /// Writes a note that outdates all before it, and deletes the sheets that no content is in.
    pub fn start_over(&self, plaintext: &[u8]) -> io::Result<()> {
        lock(&self.state).end = None;
        let first_needed = self.note(plaintext)?;
        let state = &mut *lock(&self.state);
        state.appended_bytes = 0;
        let is_spent =
            |sheet: &Arc<Sheet>| sheet.number < first_needed && Arc::strong_count(sheet) == 1;
        state.sheets.retain(|sheet| !is_spent(sheet) || files::remove(&sheet.path).is_err());
        Ok(())
    }

    /// Roughly what starting over would free.
    pub fn reclaimable_bytes(&self) -> u64 {
        let state = lock(&self.state);
        let earlier =
            state.sheets.iter().rev().skip(1).filter(|sheet| Arc::strong_count(sheet) == 1);
        let sizes = earlier.filter_map(|sheet| sheet.file.metadata().ok()).map(|file| file.len());
        let is_in_use = state.sheets.last().is_some_and(|sheet| Arc::strong_count(sheet) > 1);
        sizes.sum::<u64>() + if is_in_use { 0 } else { state.appended_bytes }
    }

    fn begin_sheet(&self, state: &mut State) -> io::Result<(Arc<Sheet>, u64)> {
        let last = state.sheets.last();
        last.iter().try_for_each(|sheet| sheet.file.sync_data())?;
        let number = last.map_or(0, |sheet| sheet.number.saturating_add(1));
        let (path, heading) = (
            self.directory.join(format!("{number}.{EXTENSION}")),
            Heading { salt: random() }.encode(),
        );
        files::write(&path, &heading)?;
        let sheet = Arc::new(Sheet::open(number, path, &self.secret)?);
        state.sheets.push(sheet.clone());
        Ok((sheet, heading.len() as u64))
    }
}

impl Sheet {
    fn open(number: u64, path: PathBuf, secret: &Secret) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(&path).map_err(files::at(&path))?;
        let mut heading = vec![0; heading_bytes()];
        file.read_exact_at(&mut heading, 0).map_err(files::at(&path))?;
        let Heading { salt } =
            Heading::decode(&heading).map_err(|error| files::invalid(&path, error))?;
        let key = UnboundKey::new(&AES_256_GCM, secret.derive("mount-spool", &[&salt]).expose());
        Ok(Self { number, path, file, cipher: LessSafeKey::new(key.map_err(io::Error::other)?) })
    }

    /// But for those that a crash has cut short, or whose content it has. Only `is_thorough` looks at
    /// content, and at an end that a running mount may just be writing.
    pub fn notes(self: &Arc<Self>, is_thorough: bool) -> io::Result<Vec<Vec<u8>>> {
        let (mut notes, mut place, end) =
            (Vec::new(), heading_bytes() as u64, self.file.metadata()?.len());
        // How many notes came before the latest record of each kind that did not open.
        let (mut frame, mut bad_content, mut bad_note) = ([0; FRAME_BYTES], None, None);
        while place + FRAME_BYTES as u64 <= end {
            self.file.read_exact_at(&mut frame, place).map_err(files::at(&self.path))?;
            let [kind, len @ ..] = frame;
            let record = Record { sheet: self.clone(), place, len: u32::from_le_bytes(len) };
            place += (FRAME_BYTES + TAG_BYTES) as u64 + u64::from(record.len);
            let may_be_note = kind != Kind::Content as u8 || is_thorough;
            if place > end
                || !may_be_note
                || kind == Kind::Content as u8 && record.open(Kind::Content)?.is_some()
            {
                continue;
            }
            match record.open(Kind::Note)? {
                // Each note is synced before the next is written.
                Some(_) if bad_note.is_some() => return Err(files::invalid(&self.path, DAMAGED)),
                Some(plaintext) => notes.push(plaintext),
                None if kind == Kind::Note as u8 => bad_note = Some(notes.len()),
                None => bad_content = Some(notes.len()),
            }
        }
        // Bad content before an earlier note was once whole, and fails only its own file.
        let is_last_note_torn = bad_content.is_some_and(|before| before + 1 == notes.len());
        notes.truncate(notes.len() - usize::from(is_last_note_torn));
        if is_thorough && (place != end || bad_content.or(bad_note).is_some()) {
            tracing::warn!(
                "{} was cut short or damaged, and changes in it may be lost",
                self.path.display()
            );
        }
        Ok(notes)
    }
}

impl Record {
    pub fn read(&self) -> io::Result<Vec<u8>> {
        self.open(Kind::Content)?.ok_or_else(|| files::invalid(&self.sheet.path, "it is damaged"))
    }

    fn open(&self, kind: Kind) -> io::Result<Option<Vec<u8>>> {
        let (Sheet { file, path, cipher, .. }, len) = (&*self.sheet, self.len as usize);
        let mut bytes = vec![0; len + TAG_BYTES];
        file.read_exact_at(&mut bytes, self.place + FRAME_BYTES as u64).map_err(files::at(path))?;
        let is_whole =
            cipher.open_in_place(nonce(self.place), Aad::from([kind as u8]), &mut bytes).is_ok();
        bytes.truncate(len);
        Ok(is_whole.then_some(bytes))
    }
}

fn heading_bytes() -> usize {
    Heading { salt: [0; 32] }.encode().len()
}

fn nonce(place: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&place.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
