//! The embedded store: control's records in one redb file.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use mcx_control::Entry;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::state_dir::open_private;

/// The version of the tables and of the JSON in them. A change to either needs a migration.
const FORMAT: u64 = 1;

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// By kind and key.
const RECORDS: TableDefinition<(&str, &str), &str> = TableDefinition::new("records");

/// Control holds every record in memory, so the cache serves only writes.
const CACHE: usize = 4 << 20;

/// What the hub needs of a store.
pub(crate) trait Durable: Send {
    /// Stores all of `entries` or none, and returns when they would survive a power cut.
    fn commit(&mut self, entries: &[&Entry]) -> Result<()>;
}

pub(crate) struct Store {
    path: PathBuf,
    /// After a failed write redb takes no more, so it is closed, and opened again for the next.
    database: Option<Database>,
}

impl Store {
    /// Opens or creates the store, and shows every record in it to `load`.
    pub(crate) fn open(
        path: PathBuf,
        load: impl FnMut(&str, &str, &str) -> Result<()>,
    ) -> Result<Self> {
        let mut store = Self { path, database: None };
        let read = store.read(load);
        read.with_context(|| format!("cannot open the store {}", store.path.display()))?;
        Ok(store)
    }

    fn database(&mut self) -> Result<Database> {
        if let Some(database) = self.database.take() {
            return Ok(database);
        }
        open_private(&self.path)?;
        Ok(Database::builder().set_cache_size(CACHE).create(&self.path)?)
    }

    fn read(&mut self, mut load: impl FnMut(&str, &str, &str) -> Result<()>) -> Result<()> {
        let database = self.database()?;
        if database.begin_read()?.list_tables()?.next().is_none() {
            let write = database.begin_write()?;
            write.open_table(META)?.insert("format", FORMAT)?;
            write.open_table(RECORDS)?;
            write.commit()?;
        }
        let read = database.begin_read()?;
        let format =
            read.open_table(META)?.get("format")?.context("it has no format version")?.value();
        ensure!(format == FORMAT, "it has format {format}, and this version reads only {FORMAT}");
        for row in read.open_table(RECORDS)?.iter()? {
            let (key, value) = row?;
            let (kind, key) = key.value();
            load(kind, key, value.value())?;
        }
        self.database = Some(database);
        Ok(())
    }
}

impl Durable for Store {
    fn commit(&mut self, entries: &[&Entry]) -> Result<()> {
        let database = self.database()?;
        let write = database.begin_write()?;
        let mut records = write.open_table(RECORDS)?;
        for Entry { kind, key, value, .. } in entries {
            match value {
                Some(value) => records.insert((*kind, key.as_str()), value.as_str())?,
                None => records.remove((*kind, key.as_str()))?,
            };
        }
        drop(records);
        write.commit()?;
        self.database = Some(database);
        Ok(())
    }
}
