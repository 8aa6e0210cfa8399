//! Arguments that several commands have in common.

use super::output::wrong_call;
use crate::io::store::{self, Store};
use crate::io::text::printable;
use crate::link::transfer::{LARGEST_CELL, SMALLEST_CELL};
use crate::station::SetupPage;
use crate::station::config::{self, Options};
use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{ArgMatches, Command, FromArgMatches};
use std::ops::RangeInclusive;
use std::path::PathBuf;

/// A parser of numbers within a range.
pub(super) fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

pub(super) fn cell_size() -> RangedU64ValueParser<usize> {
    (SMALLEST_CELL as u64..=LARGEST_CELL as u64).into()
}

#[derive(clap::Args)]
pub(super) struct DataFolder {
    /// The station's data folder [default: reknit in your data folder]
    #[arg(long, value_name = "DIR", env = "REKNIT_DATA_DIR", global = true)]
    data_dir: Option<PathBuf>,
}

impl DataFolder {
    pub(super) fn path(&self) -> Result<PathBuf> {
        self.data_dir.clone().map_or_else(store::default_folder, Ok)
    }

    pub(super) fn open(&self) -> Result<Store> {
        Store::open(&self.path()?)
    }
}

/// Why no station is at work on the store's folder, and what to do about it.
pub(super) fn no_station(store: &Store) -> String {
    let folder = store.folder().display();
    printable(match SetupPage::of(store.folder()) {
        Some(page) => format!("the station on {folder} is waiting to be set up: {page}"),
        None => format!("no station is running on {folder}: start one with `reknit station`"),
    })
}

/// A station's configuration file, and the flags that override it.
#[derive(clap::Args)]
pub(super) struct Configuration {
    #[command(flatten)]
    pub(super) folder: DataFolder,
    /// The configuration file [default: reknit.toml in the data folder]
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    #[command(flatten)]
    pub(super) flags: Flags,
}

impl Configuration {
    pub(super) fn path(&self) -> Result<PathBuf> {
        self.config.clone().map_or_else(|| Ok(self.folder.path()?.join(config::FILE_NAME)), Ok)
    }

    pub(super) fn options(&self) -> Result<Options> {
        let mut options = Options::read(&self.path()?, self.config.is_some())?;
        options.override_with(&self.flags.0)?;
        Ok(options)
    }

    /// The value of a key that has no default.
    pub(super) fn required<T: Clone>(&self, key: &str, value: &Option<T>) -> Result<T> {
        let path = self.path()?;
        let why = || {
            wrong_call(format!(
                "give --{key}, or set {key} in {} (`reknit init` writes that file)",
                path.display()
            ))
        };
        value.clone().ok_or_else(why)
    }
}

/// The station's options as they were typed, kept so until the file has been read.
pub(super) struct Flags(pub(super) ArgMatches);

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        Options::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Options::augment_args_for_update(command)
    }
}
