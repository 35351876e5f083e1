//! The file of one masked model.
//!
//! | Bytes | Hold |
//! |---|---|
//! | 16 | `PermLLM masked\n\0` |
//! | 4 | the format's version, 1 |
//! | 4 | the length of the next field |
//! | any | the model's name and blueprint, in postcard; then zeros to a multiple of 4096 |
//! | any | `X − U`: each linear node's rows, in the graph's order |
//! | 32 | the BLAKE3 hash of all before |
//!
//! Numbers are little-endian.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use memmap2::Mmap;
use party_core::link::Reader;
use party_core::wire::{self, PIECE};
use party_core::{Blueprint, Error, MaskedModel, ModelId, Party, Result};

const MAGIC: &[u8; 16] = b"PermLLM masked\n\0";
const VERSION: u32 = 1;
const ALIGNMENT: usize = 4096;

/// A file whose hash has been checked, mapped into memory.
pub(crate) struct Stored {
    pub model: MaskedModel,
    file: File,
    pub stamp: Stamp,
}

/// Changes whenever a file is written or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp([i64; 6]);

impl Stamp {
    pub fn of(m: &Metadata) -> Self {
        let (inode, size) = (m.ino() as i64, m.size() as i64);
        Self([inode, size, m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()])
    }
}

/// The size of a model's file.
pub(crate) fn size(id: ModelId, blueprint: &Blueprint) -> u64 {
    (header(id, blueprint).len() + blake3::OUT_LEN) as u64 + blueprint.masked_bytes()
}

/// Writes a model's file from a provider's flight.
pub(crate) fn write(
    file: &mut File,
    id: ModelId,
    blueprint: &Blueprint,
    flight: &mut Reader,
) -> Result<()> {
    let failed = |error: io::Error| {
        Error::internal(Party::Dealer, format!("it cannot write the masked model to disk: {error}"))
    };
    let mut hasher = blake3::Hasher::new();
    let mut put = |bytes: &[u8]| {
        hasher.update(bytes);
        file.write_all(bytes).map_err(failed)
    };
    put(&header(id, blueprint))?;
    let mut left = blueprint.masked_bytes();
    while left > 0 {
        let piece = flight.bytes(left.min(PIECE as u64) as usize)?;
        put(&piece)?;
        left -= piece.len() as u64;
    }
    flight.finish()?;
    file.write_all(hasher.finalize().as_bytes()).and_then(|()| file.sync_all()).map_err(failed)
}

impl Stored {
    /// Maps a file, and reads all of it to check its hash.
    pub fn open(file: File, id: ModelId) -> io::Result<Self> {
        let stamp = Stamp::of(&file.metadata()?);
        #[allow(unsafe_code)]
        // SAFETY: the dealer never writes to a file once it has its name, and its folder is private.
        // `check_unchanged` notices others' writes before and after each batch.
        let map = unsafe { Mmap::map(&file) }?;
        let (blueprint, weights) = parse(&map, id).map_err(io::Error::other)?;
        let model = MaskedModel::new(blueprint, Part(map, weights)).map_err(io::Error::other)?;
        Ok(Self { model, file, stamp })
    }

    /// Refuses to go on with a file that has been written to. Being unlinked does it no harm.
    pub fn check_unchanged(&self) -> Result<()> {
        match self.file.metadata().map(|metadata| Stamp::of(&metadata)) {
            Ok(Stamp(now)) if now[..4] == self.stamp.0[..4] => Ok(()),
            _ => Err(Error::internal(Party::Dealer, "its masked model has changed on disk")),
        }
    }
}

fn header(id: ModelId, blueprint: &Blueprint) -> Vec<u8> {
    let about = wire::encode(&(id, blueprint));
    let length = (about.len() as u32).to_le_bytes();
    let mut header = [MAGIC.as_slice(), &VERSION.to_le_bytes(), &length, &about].concat();
    header.resize(header.len().next_multiple_of(ALIGNMENT), 0);
    header
}

/// A file's blueprint, and where its weights lie.
fn parse(bytes: &[u8], id: ModelId) -> Result<(Blueprint, Range<usize>), &'static str> {
    const DAMAGED: &str = "it is damaged";
    let (body, hash) = bytes.split_last_chunk::<{ blake3::OUT_LEN }>().ok_or(DAMAGED)?;
    let (version, rest) =
        body.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(DAMAGED)?;
    if u32::from_le_bytes(*version) != VERSION {
        return Err("it is in an unknown version of the format");
    }
    if blake3::hash(body) != *hash {
        return Err(DAMAGED);
    }
    let (length, rest) = rest.split_first_chunk().ok_or(DAMAGED)?;
    let about = rest.get(..u32::from_le_bytes(*length) as usize).ok_or(DAMAGED)?;
    let (name, blueprint): (ModelId, _) = wire::decode(about, Party::Dealer).or(Err(DAMAGED))?;
    let weights = header(name, &blueprint).len().min(body.len())..body.len();
    if name == id { Ok((blueprint, weights)) } else { Err("it holds another model") }
}

struct Part(Mmap, Range<usize>);

impl AsRef<[u8]> for Part {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}
