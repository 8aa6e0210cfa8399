//! Where a station that waits to be set up has its page, for the other commands on its data folder.
//! It is a file that the station keeps locked, so one that a killed station has left says nothing.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

const FILE: &str = "setup.json";

/// It never holds the token, since others may be able to read the folder.
#[derive(Debug, PartialEq, Deserialize, Serialize)]
pub(crate) struct SetupPage {
    pub(super) url: String,
    pub(super) needs_token: bool,
}

/// The page is known for as long as this lives.
pub(super) struct Posted {
    path: PathBuf,
    _lock: File,
}

impl Drop for Posted {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

impl SetupPage {
    /// `None` if the folder cannot be written, which the page reports when it saves.
    pub(super) fn post(&self, folder: &Path) -> Option<Posted> {
        let path = folder.join(FILE);
        fs::create_dir_all(folder).ok()?;
        fs::write(&path, serde_json::to_vec(self).ok()?).ok()?;
        let file = File::open(&path).ok()?;
        // Windows lets nobody else read under an exclusive lock.
        file.lock_shared().ok()?;
        Some(Posted { path, _lock: file })
    }

    /// The page of the station that is waiting on this folder, if one is.
    pub(crate) fn of(folder: &Path) -> Option<Self> {
        let file = File::open(folder.join(FILE)).ok()?;
        let is_held = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        serde_json::from_reader(is_held.then_some(file)?).ok()
    }
}

/// What the operator has to do.
impl fmt::Display for SetupPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let token = if self.needs_token { " and give its token" } else { "" };
        write!(f, "open {}{token}", self.url)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_is_known_only_while_its_station_waits() {
        let home = tempfile::tempdir().unwrap();
        let folder = home.path().join("new");
        let page = SetupPage { url: "http://pi:8073/".into(), needs_token: true };
        let posted = page.post(&folder).unwrap();
        assert_eq!(SetupPage::of(&folder), Some(page));
        let left = fs::read(folder.join(FILE)).unwrap();
        drop(posted);
        assert!(!folder.join(FILE).exists());
        fs::write(folder.join(FILE), left).unwrap();
        assert_eq!(SetupPage::of(&folder), None);
    }
}
