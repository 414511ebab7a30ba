//! Fuzzes the readers of storage's files, through the public `Database`.
//!
//! An input takes the place of one file of a small database (`image`), which is then opened and used (`exercise`).
//! Checksums are off, since a fuzzer cannot forge them. So any answer is allowed, but no panic, hang or huge allocation.
//!
//! ```text
//! input = which file of the kind:u8 contents
//! ```

mod exercise;
pub mod export;
mod image;
pub mod mutation;

use std::path::PathBuf;

use exercise::exercise;
use image::{Image, Origin};

/// A kind of file, by the end of its name, and the database that it is taken from.
pub struct FileKind(&'static str, Origin);

pub const MANIFEST: FileKind = FileKind("MANIFEST", Origin::Plain);
pub const EDITS: FileKind = FileKind(".edits", Origin::Plain);
pub const COMMIT_LOG: FileKind = FileKind(".log", Origin::Plain);
pub const CATALOGUE: FileKind = FileKind(".cat", Origin::Plain);
pub const SSTABLE: FileKind = FileKind(".sst", Origin::Plain);
pub const MANIFEST_1: FileKind = FileKind("MANIFEST", Origin::Version1);
pub const SSTABLE_1: FileKind = FileKind(".sst", Origin::Version1);
pub const CACHE_JOURNAL: FileKind = FileKind(".idx", Origin::WithSsd);
pub const CACHE_SEGMENT: FileKind = FileKind(".seg", Origin::WithSsd);

impl FileKind {
    fn paths(&self, image: &Image) -> Vec<PathBuf> {
        image.fs.paths().into_iter().filter(|path| path.to_string_lossy().ends_with(self.0)).collect()
    }

    pub fn run(&self, input: &[u8]) -> bool {
        let Some((&which, contents)) = input.split_first() else { return false };
        let image = Image::copy(self.1);
        let paths = self.paths(&image);
        image.fs.tamper(&paths[usize::from(which) % paths.len()], |file| {
            // The zeros of a preallocated file are left out of its seed.
            let length = if trimmed(file).len() < file.len() { file.len() } else { 0 };
            *file = contents.to_vec();
            file.resize(contents.len().max(length), 0);
        });
        image.open().is_ok_and(|database| exercise(&database))
    }

    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let image = Image::copy(self.1);
        let seed = |(which, path): (usize, &PathBuf)| {
            let mut seed = vec![which as u8];
            image.fs.tamper(path, |file| seed.extend_from_slice(trimmed(file)));
            seed
        };
        self.paths(&image).iter().enumerate().map(seed).collect()
    }
}

/// The file without all but 64 of its trailing zeros.
fn trimmed(file: &[u8]) -> &[u8] {
    let used = file.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    &file[..file.len().min(used + 64)]
}
