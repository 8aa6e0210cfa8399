//! What the commands that send share: queueing a job, and following it to its end.

use super::output;
use super::queue::echo;
use super::shared::{DataFolder, no_station};
use super::status::describe;
use crate::io::store::{JobState, JobSummary, Store};
use crate::io::text::printable;
use crate::link::payload::{self, LARGEST_FILE};
use crate::link::{JobId, Work, aprs};
use crate::station::{PortSummary, Status};
use anyhow::{Context, Result, bail, ensure};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(super) struct Queueing {
    /// The station's radio port to send it on
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=15))]
    port: u8,
    /// Queue it and return at once
    #[arg(long)]
    no_wait: bool,
    /// Print the job as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    folder: DataFolder,
}

#[derive(clap::Args)]
pub(super) struct FileToSend {
    /// The file, of up to 16 MiB, or - for stdin
    file: PathBuf,
    /// The name that it arrives under [default: its own]
    #[arg(long)]
    name: Option<String>,
}

impl FileToSend {
    pub(super) fn read(&self) -> Result<(String, Arc<[u8]>)> {
        let is_stdin = self.file == Path::new("-");
        let own_name = self
            .file
            .file_name()
            .filter(|_| !is_stdin)
            .map_or("stdin".into(), |name| name.to_string_lossy());
        let name = self.name.clone().unwrap_or(own_name.into());
        let read = || {
            let source: Box<dyn Read> = if is_stdin {
                Box::new(std::io::stdin())
            } else {
                Box::new(std::fs::File::open(&self.file)?)
            };
            let mut bytes = Vec::new();
            source.take(LARGEST_FILE as u64 + 1).read_to_end(&mut bytes)?;
            payload::check(&name, bytes.len() as u64)?;
            anyhow::Ok(bytes.into())
        };
        let bytes = read().with_context(|| format!("cannot send {}", self.file.display()))?;
        Ok((name, bytes))
    }
}

impl Queueing {
    pub(super) fn submit(&self, work: &Work) -> Result<()> {
        work.check().map_err(output::wrong_call)?;
        let mut store = self.folder.open()?;
        let id = store.enqueue_on(self.port, work)?;
        self.conclude(&store, id)
    }

    /// For work that would mean nothing later: it fails at once unless the station can send it.
    pub(super) fn submit_now(&self, work: &Work) -> Result<()> {
        let store = self.folder.open()?;
        let status = Status::of_running(&store)?;
        ensure!(self.no_wait || status.is_some(), no_station(&store));
        status.map_or(Ok(()), |status| status.check_transmits(self.port))?;
        self.submit(work)
    }

    pub(super) fn submit_aprs(&self, message: &aprs::Message) -> Result<()> {
        if self.port != 0 {
            return Err(output::wrong_call(
                "an APRS message goes out on the first packet port: leave out --port",
            ));
        }
        message.check().map_err(output::wrong_call)?;
        let store = self.folder.open()?;
        self.conclude(&store, store.enqueue_aprs(message)?)
    }

    fn conclude(&self, store: &Store, id: JobId) -> Result<()> {
        let job = if self.no_wait { store.job(id)? } else { follow(store, id)? };
        let job = Status::explain(Status::of_running(store)?.as_ref(), job);
        if self.json {
            output::json(&job)?;
        }
        match job.state {
            JobState::Failed => bail!(
                "job {id} failed: {}. `reknit queue retry {id}` tries again",
                job.reason.unwrap_or_default()
            ),
            JobState::Cancelled => bail!("job {id} was cancelled"),
            _ if self.json => Ok(()),
            state => match echo(&job) {
                Some(words) => output::line(format_args!("{} answered: {words}", job.to)),
                None => output::line(format_args!("job {id}: {}", state.name())),
            },
        }
    }
}

/// Shows a job's progress until it ends.
fn follow(store: &Store, id: JobId) -> Result<JobSummary> {
    let (bar, mut hindrance) = (output::progress_bar(1), None);
    let mut problems = Vec::new();
    loop {
        let job = store.job(id)?;
        if job.finished.is_some() {
            bar.finish_and_clear();
            return Ok(job);
        }
        let status = Status::read(store.folder());
        let running = store.station_is_running()?;
        let now = match (
            running,
            status.as_ref().and_then(|status| status.ports.get(usize::from(job.port))),
        ) {
            (false, _) => Some(no_station(store)),
            (true, Some(PortSummary { silent: true, .. })) => Some("the station is silent".into()),
            (true, Some(PortSummary { can_transmit: false, .. })) => {
                Some("the station cannot transmit".into())
            }
            _ => None,
        };
        if let Some(why) = now.as_ref().filter(|_| now != hindrance) {
            bar.suspend(|| {
                output::note(format_args!(
                    "job {id} is waiting, and stays queued if you press Ctrl-C: {why}"
                ))
            });
        }
        hindrance = now;
        if let Some(status) = status.as_ref().filter(|_| running) {
            for problem in status.problems.iter().filter(|problem| !problems.contains(*problem)) {
                bar.suspend(|| output::note(format_args!("problem: {}", printable(problem))));
            }
            problems.clone_from(&status.problems);
        }
        let waiting = Status::explain(status.as_ref().filter(|_| running), job).waiting_for;
        match status
            .iter()
            .flat_map(|status| &status.activities)
            .find(|activity| activity.job == Some(id))
        {
            Some(activity) if hindrance.is_none() => {
                bar.set_length(activity.total.max(1));
                bar.set_position(activity.done);
                bar.set_message(describe(activity));
            }
            _ => bar.set_message("waiting"),
        }
        if let Some(words) = waiting {
            bar.set_message(printable(format!("waiting for {words}")));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
