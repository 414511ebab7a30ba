//! Reads a snapshot's folder as exports, so that its tables can be loaded into a running database.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::descriptor::Descriptor;
use crate::catalogue;
use crate::command::Metadata;
use crate::env::{Access, Dir, Env};
use crate::error::{Error, Result};
use crate::format::SSTABLE;
use crate::model::{Namespace, Seconds, TableId};
use crate::sstable::{FileInfo, check_checksums};
use crate::transfer::ExportListing;

/// A snapshot that has been opened. Its calls block.
pub struct SnapshotFolder {
    dir: Dir,
    descriptor: Descriptor,
    files: BTreeMap<u64, Arc<FileInfo>>,
}

impl SnapshotFolder {
    /// `None` if the folder is no snapshot.
    pub fn open(env: &Env, path: &Path) -> Result<Option<Self>> {
        let dir = Dir::unlocked(&env.fs, path, SSTABLE.extension);
        let Some(descriptor) = Descriptor::read(&dir)? else { return Ok(None) };
        if descriptor.manifest.tables.values().any(|table| !table.undescribed.is_empty()) {
            return Err(Error::Refused(format!(
                "the first release took the snapshot {}; make a database of it with `terrace restore`, start that, and take \
                 a new snapshot there",
                path.display()
            )));
        }
        let sstables = descriptor.manifest.tables.values().flat_map(|table| table.sstables());
        let files = sstables.map(|(_, _, info)| (info.id.number, info.clone())).collect();
        Ok(Some(Self { dir, descriptor, files }))
    }

    /// When the snapshot was taken.
    pub fn taken(&self) -> Seconds {
        self.descriptor.info.taken
    }

    /// The metadata, which has the schema of all tables.
    pub fn metadata(&self) -> &Metadata {
        &self.descriptor.manifest.metadata
    }

    /// Whether the snapshot has the rows of the table with this [name](crate::TableOptions::name).
    pub fn has_table(&self, name: &str) -> bool {
        self.descriptor.info.tables.iter().any(|it| it == name)
    }

    /// Whether a node of a cluster took it, which may have had only some slices.
    pub fn is_of_cluster_node(&self) -> bool {
        self.descriptor.manifest.tables.keys().any(|tree| tree.namespace() != Namespace::NONE)
    }

    /// The listings of the trees that have a table's rows.
    pub fn listings(&self, table: TableId) -> Result<Vec<ExportListing>> {
        let Descriptor { manifest, sets, .. } = &self.descriptor;
        let trees =
            manifest.tables.iter().filter(|(tree, it)| tree.without_namespace() == table && !it.sstables.is_empty());
        let is_of = |tree, entry: &[u8]| catalogue::decode_entry(entry).is_some_and(|(of, _)| of == tree);
        let listings = trees.map(|(&tree, entry)| {
            let sets: Vec<_> = sets.iter().filter(|entry| is_of(tree, entry)).cloned().collect();
            ExportListing::decode(&ExportListing::encode((tree, entry.clone()), &sets))
        });
        listings.collect()
    }

    /// Fails unless a file of the listings is there, and passes its checksums.
    pub fn check(&self, number: u64) -> Result<()> {
        let file = self.dir.open(number, Access::ReadOnly)?;
        match self.files.get(&number) {
            Some(info) if info.size == file.size()? => check_checksums(&file, info, &|it, at| file.read_at(it, at)),
            _ => Err(file.corrupt("its size is not the one that the snapshot names")),
        }
    }

    /// Fills `buffer` from an offset of a file.
    pub fn read_at(&self, number: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.dir.open(number, Access::ReadOnly)?.read_at(buffer, offset)
    }
}
