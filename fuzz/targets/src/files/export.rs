//! Fuzzes an ingest. An input takes the place of the listing of an export, or of one of its files.
//!
//! ```text
//! input = which file, or 0 for the listing:u8 contents
//! ```

use terrace_storage::*;

use super::exercise::exercise;
use super::image::{Image, Origin, TABLES};

/// The listing, and then each file with its number.
struct Parts(Vec<(u64, Vec<u8>)>);

impl ExportSource for Parts {
    fn listing(&self) -> Result<Vec<u8>> {
        Ok(self.0[0].1.clone())
    }

    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        let contents = self.0[1..].iter().find(|(number, _)| *number == file).map(|(_, contents)| contents);
        let part = contents.and_then(|contents| contents.get(offset as usize..)?.get(..buffer.len()));
        buffer.copy_from_slice(part.ok_or_else(|| Error::Refused("the export lacks that".into()))?);
        Ok(())
    }
}

/// A database, and an export of its first table.
fn exported() -> Result<(Database, Parts)> {
    let database = Image::copy(Origin::Plain).open()?;
    let export = database.export(TABLES[0], Token::MIN..=Token::MAX)?;
    let mut parts = vec![(0, export.listing()?)];
    for file in export.files() {
        let mut contents = vec![0; file.size as usize];
        export.read_at(file.number, &mut contents, 0)?;
        parts.push((file.number, contents));
    }
    Ok((database, Parts(parts)))
}

pub fn run(input: &[u8]) -> bool {
    let Some((&which, contents)) = input.split_first() else { return false };
    let (database, mut parts) = exported().expect("nothing is damaged yet");
    let which = usize::from(which) % parts.0.len();
    parts.0[which].1 = contents.to_vec();
    database.ingest(TABLES[1], &parts, Token::MIN..=Token::MAX).is_ok() && exercise(&database)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (_, parts) = exported().expect("nothing is damaged yet");
    (0..).zip(parts.0).map(|(which, (_, contents))| [vec![which], contents].concat()).collect()
}
