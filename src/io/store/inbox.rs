//! Received files and messages, each kept exactly once wherever the process is killed.
//!
//! A file is written into `incoming/`, noted in the database, and only then moved into the inbox.
//! So a noted file that is gone from `incoming/` has been moved, and one that is not noted never
//! arrived.

use super::{Store, names, timestamp};
use crate::link::{Content, Delivery};
use anyhow::{Context, Result};
use rusqlite::{OptionalExtension, Row, params};
use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use tempfile::TempPath;

pub(super) const INBOX: &str = "inbox";
pub(super) const INCOMING: &str = "incoming";

const LISTED: &str = "SELECT id, service, sender, audience, name, text, size, time FROM received WHERE staged IS NULL";

/// An entry of the inbox. Its texts are someone else's.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub(crate) struct Received {
    pub(crate) id: i64,
    /// `transfer`, `message` or `broadcast`.
    pub(crate) service: String,
    pub(crate) from: String,
    pub(crate) group: Option<String>,
    /// A file's name in the inbox folder.
    pub(crate) name: Option<String>,
    /// A message's text.
    pub(crate) text: Option<String>,
    pub(crate) size: i64,
    /// Seconds since 1970.
    pub(crate) time: i64,
}

impl Received {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            service: row.get(1)?,
            from: row.get(2)?,
            group: row.get(3)?,
            name: row.get(4)?,
            text: row.get(5)?,
            size: row.get(6)?,
            time: row.get(7)?,
        })
    }
}

impl Store {
    /// Puts a delivery on disk. Gives its entry, or `None` if it was there already.
    pub(crate) fn deliver(&self, delivery: &Delivery) -> Result<Option<Received>> {
        let earlier = self
            .db
            .prepare_cached("SELECT id, staged IS NULL FROM received WHERE receipt = ?")?
            .query_row([&delivery.receipt], |row| Ok((row.get(0)?, row.get(1)?)))
            .optional()?;
        let id = match earlier {
            Some((_, true)) => return Ok(None),
            Some((id, false)) => id,
            None => self.stage(delivery)?,
        };
        self.move_into_inbox(id)?;
        self.received_by_id(id)
    }

    fn stage(&self, delivery: &Delivery) -> Result<i64> {
        let (name, text, size, mut file) = match &delivery.content {
            Content::Text(text) => (None, Some(text), text.len(), None),
            Content::File { name, bytes } => {
                (Some(names::safe(name)), None, bytes.len(), Some(self.write_incoming(bytes)?))
            }
        };
        let staged = file.as_ref().and_then(|path| path.file_name()?.to_str());
        let Delivery { receipt, service, from, group, .. } = delivery;
        self.db.execute(
            "INSERT INTO received (receipt, service, sender, audience, name, text, size, time, staged)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![receipt, service.name(), from.to_string(), group, name, text, size as i64, timestamp(), staged],
        )?;
        if let Some(path) = &mut file {
            path.disable_cleanup(true);
        }
        Ok(self.db.last_insert_rowid())
    }

    fn write_incoming(&self, bytes: &[u8]) -> Result<TempPath> {
        let folder = self.folder.join(INCOMING);
        let write = || {
            // Made as any other file, so that it gets the user's usual permissions.
            let mut file =
                tempfile::Builder::new().make_in(&folder, |path| fs::File::create_new(path))?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            sync_folder(&folder)?;
            std::io::Result::Ok(file.into_temp_path())
        };
        write().with_context(|| format!("cannot write into {}", folder.display()))
    }

    fn move_into_inbox(&self, id: i64) -> Result<()> {
        let query = "SELECT name, staged FROM received WHERE id = ? AND staged IS NOT NULL";
        let row = self.db.query_row(query, [id], |row| Ok((row.get(0)?, row.get(1)?)));
        let Some((wanted, staged)): Option<(String, String)> = row.optional()? else {
            return Ok(());
        };
        let (staged, inbox) = (self.folder.join(INCOMING).join(staged), self.inbox_folder());
        let mut copy = 0;
        while staged.try_exists()? {
            copy += 1;
            let name = names::numbered(&wanted, copy);
            if inbox.join(&name).symlink_metadata().is_ok() {
                continue;
            }
            self.db.execute("UPDATE received SET name = ? WHERE id = ?", params![name, id])?;
            fs::create_dir_all(&inbox)
                .and_then(|()| move_unless_taken(&staged, &inbox, &name))
                .with_context(|| format!("cannot move a file into {}", inbox.display()))?;
        }
        sync_folder(&inbox)?;
        self.db.execute("UPDATE received SET staged = NULL WHERE id = ?", [id])?;
        Ok(())
    }

    /// Finishes deliveries that were cut short, and clears away files that were never noted. Only
    /// the folder's station may call this.
    pub(crate) fn recover_inbox(&self) -> Result<()> {
        let mut query = self.db.prepare("SELECT id FROM received WHERE staged IS NOT NULL")?;
        for id in query.query_map([], |row| row.get(0))?.collect::<Result<Vec<i64>, _>>()? {
            self.move_into_inbox(id)?;
        }
        for entry in fs::read_dir(self.folder.join(INCOMING))? {
            fs::remove_file(entry?.path())?;
        }
        Ok(())
    }

    pub(crate) fn inbox_folder(&self) -> PathBuf {
        self.folder.join(INBOX)
    }

    /// The latest `limit` entries, oldest first.
    pub(crate) fn received(&self, limit: u32) -> Result<Vec<Received>> {
        let mut query = self
            .db
            .prepare(&format!("SELECT * FROM ({LISTED} ORDER BY id DESC LIMIT ?) ORDER BY id"))?;
        Ok(query.query_map([limit], Received::from_row)?.collect::<Result<_, _>>()?)
    }

    pub(crate) fn received_by_id(&self, id: i64) -> Result<Option<Received>> {
        Ok(self
            .db
            .query_row(&format!("{LISTED} AND id = ?"), [id], Received::from_row)
            .optional()?)
    }
}

/// Moves a file into a folder, or leaves it where it is if the name is taken.
fn move_unless_taken(from: &Path, folder: &Path, name: &str) -> std::io::Result<()> {
    // `tempfile` hands Windows the path as it is, and only a canonical one may pass 260 characters.
    let to = fs::canonicalize(folder).unwrap_or_else(|_| folder.into()).join(name);
    let mut path = TempPath::try_from_path(from)?;
    path.disable_cleanup(true);
    match path.persist_noclobber(to) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

/// Makes a change to a folder's entries survive a power cut. Only Unix needs and allows it.
fn sync_folder(folder: &Path) -> std::io::Result<()> {
    if cfg!(unix) { fs::File::open(folder)?.sync_all() } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::super::scratch;
    use super::*;
    use crate::link::Service;

    fn file(receipt: &str, name: &str, bytes: &[u8]) -> Delivery {
        let content = Content::File { name: name.into(), bytes: bytes.into() };
        let from = "N0CALL".parse().unwrap();
        Delivery { receipt: receipt.into(), service: Service::Transfer, from, group: None, content }
    }

    fn contents(folder: &Path) -> Vec<(String, Vec<u8>)> {
        let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
        let mut files: Vec<_> = entries
            .map(|e| (e.file_name().into_string().unwrap(), fs::read(e.path()).unwrap()))
            .collect();
        files.sort();
        files
    }

    #[test]
    fn nothing_is_overwritten_and_a_repeat_is_kept_once() {
        let (_folder, store) = scratch();
        assert!(store.deliver(&file("1", "../a.txt", b"one")).unwrap().is_some());
        assert!(store.deliver(&file("2", "a.txt", b"")).unwrap().is_some());
        assert!(store.deliver(&file("1", "../a.txt", b"one")).unwrap().is_none());
        let expected = [("a (2).txt".into(), vec![]), ("a.txt".into(), b"one".to_vec())];
        assert_eq!(contents(&store.inbox_folder()), expected);
    }

    #[test]
    fn the_longest_name_is_delivered() {
        let ((_folder, store), name) = (scratch(), "n".repeat(255));
        store.deliver(&file("1", &name, b"data")).unwrap();
        assert_eq!(contents(&store.inbox_folder()), [(name, b"data".to_vec())]);
    }

    #[test]
    fn a_kill_at_any_step_leaves_exactly_one_copy() {
        for step in 0..3 {
            let (folder, store) = scratch();
            let (delivery, incoming) = (file("1", "a", b"data"), folder.path().join(INCOMING));
            if step == 0 {
                store.write_incoming(b"da").unwrap().keep().unwrap();
            } else {
                store.stage(&delivery).unwrap();
            }
            if step == 2 {
                fs::rename(
                    incoming.join(&contents(&incoming)[0].0),
                    store.inbox_folder().join("a"),
                )
                .unwrap();
            }
            store.recover_inbox().unwrap();
            assert_eq!(store.deliver(&delivery).unwrap().is_some(), step == 0);
            assert_eq!(contents(&store.inbox_folder()), [("a".into(), b"data".to_vec())]);
            assert_eq!((contents(&incoming).len(), store.received(9).unwrap().len()), (0, 1));
        }
    }

    #[test]
    fn a_full_database_is_an_error_and_leaves_nothing_behind() {
        let (folder, store) = scratch();
        store.db.pragma_update(None, "max_page_count", 1).unwrap();
        let error = store.deliver(&file(&"r".repeat(20_000), "a", b"data")).unwrap_err();
        assert!(error.to_string().contains("full"), "{error}");
        assert_eq!(contents(&store.inbox_folder()), []);
        assert_eq!(contents(&folder.path().join(INCOMING)), []);
    }
}
