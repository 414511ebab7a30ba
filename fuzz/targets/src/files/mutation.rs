//! The encoding of a mutation, as the commit log holds it. An input is one mutation.

use pollster::block_on;
use terrace_storage::Mutation;

use super::exercise::exercise;
use super::image::{self, Image, KEYS, Origin, TABLES};

/// A mutation that decodes is valid: the database must work with it, and again after a restart.
pub fn run(input: &[u8]) -> bool {
    let Some(mutation) = Mutation::decode(input) else { return false };
    let image = Image::copy(Origin::Plain);
    let database = image.open().expect("the image is whole");
    block_on(database.write(mutation)).expect("a mutation cannot be refused");
    assert!(exercise(&database));
    drop(database);
    assert!(exercise(&image.open().expect("what was written can be read")));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    KEYS.map(|key| image::mutation(TABLES[usize::from(key) % 2], key, 9).encoded().to_vec()).collect()
}
