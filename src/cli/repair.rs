//! `reknit repair`.

use super::output;
use super::shared::{DataFolder, no_station};
use crate::station::Status;
use anyhow::{Result, ensure};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The broadcast, by the key that `reknit status` shows [default: all that are incomplete]
    key: Option<String>,
    /// Let a silent station send this one request, with its call sign. It stays silent
    #[arg(long)]
    break_silence: bool,
    #[command(flatten)]
    folder: DataFolder,
}

pub(super) fn run(args: Args) -> Result<()> {
    let store = args.folder.open()?;
    let running = store.station_is_running()?;
    let status = Status::read(store.folder()).filter(|_| running);
    if let Some(status) = &status {
        status.check_repair(args.key.as_deref(), args.break_silence)?;
    }
    if args.break_silence {
        ensure!(running, "--break-silence does not outlast a restart, and {}", no_station(&store));
        ensure!(status.is_some(), "the station is starting: try again in a moment");
        store.request_repair_once(args.key.as_deref())?;
        return output::line("the station will ask once for what is missing");
    }
    store.request_repair(args.key.as_deref())?;
    output::line(if running {
        "the station will ask for what is missing"
    } else {
        "the station will ask for what is missing when it starts"
    })
}
