//! `reknit status`.

use super::output;
use super::shared::DataFolder;
use crate::io::store::{HeardStation, JobSummary};
use crate::io::text::printable;
use crate::io::utc;
use crate::station::SetupPage;
use crate::station::{Activity, AprsStatus, PortSummary, SessionSummary, Status, Waiting};
use anyhow::Result;

/// Waiting jobs that are listed, and heard stations without `--heard`.
const RECENT: usize = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// List every station heard, and not just the latest ten
    #[arg(long)]
    heard: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    folder: DataFolder,
}

#[derive(serde::Serialize)]
struct Report {
    running: bool,
    /// Present while a station runs.
    station: Option<Status>,
    /// Present while a station waits to be set up, which does not count as running.
    setup: Option<SetupPage>,
    jobs_unfinished: usize,
    /// Those of them that are not on the air.
    waiting: Vec<Waiting>,
    heard: Vec<HeardStation>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let store = args.folder.open()?;
    let running = store.station_is_running()?;
    let station = Status::read(store.folder()).filter(|_| running);
    let setup = SetupPage::of(store.folder()).filter(|_| !running);
    let (jobs, starting) = (store.jobs(0)?, running.then(Status::default));
    let status = station.as_ref().or(starting.as_ref());
    let waiting = |job: &JobSummary| {
        let waiting_for = Status::explain(status, job.clone()).waiting_for?;
        Some(Waiting { job: job.id, waiting_for })
    };
    let (jobs_unfinished, waiting) = (jobs.len(), jobs.iter().filter_map(waiting).collect());
    let heard = store.heard()?;
    let report = Report { running, station, setup, jobs_unfinished, waiting, heard };
    if args.json {
        return output::json(&report);
    }
    let folder = store.folder().display();
    let mut lines = match (&report.station, &report.setup) {
        (Some(status), _) => station_lines(status),
        _ if running => vec!["The station is starting.".into()],
        (_, Some(page)) => vec![format!("The station on {folder} is waiting to be set up: {page}")],
        _ => vec![format!("No station is running on {folder}.")],
    };
    lines.push(format!("Jobs unfinished: {}", report.jobs_unfinished));
    let waits = |it: &Waiting| format!("  Job {} is waiting for {}", it.job, it.waiting_for);
    lines.extend(report.waiting.iter().take(RECENT).map(waits));
    lines.push(format!("Stations heard: {}", report.heard.len()));
    let listed = if args.heard { usize::MAX } else { RECENT };
    lines.extend(report.heard.iter().take(listed).map(heard_line));
    lines.iter().try_for_each(|line| output::line(printable(line)))
}

fn heard_line(station: &HeardStation) -> String {
    let HeardStation { call, time, count, snr_db, level_db, .. } = station;
    let times = if *count == 1 { "time " } else { "times" };
    let mut line = format!("  {call:<12} {} UTC  {count:>5} {times}", utc::format(*time));
    line.extend(snr_db.map(|snr_db| format!("  {snr_db:.0} dB")));
    line.extend(level_db.map(|level_db| format!("  peak {level_db} dBFS")));
    let course = station.distance_km.zip(station.bearing_deg);
    line.extend(course.map(|(km, degrees)| format!("  {km} km at {degrees}°")));
    line.extend(station.aprs.as_ref().map(|report| format!("  {report}")));
    line
}

fn aprs_lines(AprsStatus { server, connected, logins, counts, .. }: &AprsStatus) -> Vec<String> {
    let mut lines = vec![format!("Digipeated: {}. Beacons: {}", counts.digipeated, counts.beacons)];
    if let Some(server) = server {
        let state = if *connected { "connected" } else { "not connected" };
        lines.push(format!("iGate: {state} to {server}. Logins: {logins}"));
        lines.push(format!(
            "  To the server: {}, and {} missed while it was away",
            counts.gated_to_server, counts.missed_offline
        ));
        lines.push(format!(
            "  From the server: {}, of which {} for the air and {} over the limit",
            counts.from_server, counts.gated_to_air, counts.over_limit
        ));
    }
    lines
}

fn station_lines(status: &Status) -> Vec<String> {
    let Status { call, mode, frames_heard, frames_repaired, transmissions, .. } = status;
    let doing = doing(status.transmitting, status.can_transmit, status.silent);
    let mut lines = vec![format!(
        "{call} is {doing} in {mode}, since {} UTC.",
        utc::format(status.started as i64)
    )];
    lines.extend(status.problems.iter().map(|problem| format!("Problem: {problem}")));
    for (number, port) in status.ports.iter().enumerate() {
        if let Some((rx, tx)) = port.centre_hz.zip(port.tx_centre_hz).filter(|(rx, tx)| rx != tx) {
            lines.push(format!("Port {number} listens on {rx:.0} Hz and sends on {tx:.0} Hz"));
        }
    }
    if status.ports.len() > 1 {
        lines.extend(status.ports.iter().enumerate().map(port_line));
    } else {
        lines.extend(status.ports.first().and_then(audio_peak));
    }
    lines.push(format!("Frames heard: {frames_heard}, of which {frames_repaired} repaired. Transmissions: {transmissions}"));
    let Status { failed_transmissions: failed, underruns, overruns, .. } = *status;
    if [failed, underruns, overruns] != [0; 3] {
        lines.push(format!(
            "Failed transmissions: {failed}. Audio underruns: {underruns}, overruns: {overruns}"
        ));
    }
    lines.extend(status.aprs.iter().flat_map(aprs_lines));
    lines.extend(status.listeners.iter().map(|listener| format!("Listening: {listener}")));
    lines.extend(status.ports.iter().flat_map(|port| &port.sessions).map(session_line));
    lines.extend(status.activities.iter().map(activity_line));
    lines
}

fn doing(transmitting: bool, can_transmit: bool, silent: bool) -> &'static str {
    match (transmitting, can_transmit, silent) {
        (true, ..) => "transmitting",
        (_, false, _) => "receiving only",
        (.., true) => "silent",
        _ => "listening",
    }
}

fn audio_peak(port: &PortSummary) -> Option<String> {
    Some(match port.side_levels_db {
        Some([left, right]) => format!("Audio peak: {left} dBFS left, {right} dBFS right"),
        None => format!("Audio peak: {} dBFS", port.level_db?),
    })
}

fn port_line((number, port): (usize, &PortSummary)) -> String {
    let PortSummary { call, mode, frames_heard, transmissions, .. } = port;
    let doing = doing(port.transmitting, port.can_transmit, port.silent);
    let level = audio_peak(port).map(|peak| format!(" {peak}.")).unwrap_or_default();
    format!(
        "Port {number}: {call} is {doing} in {mode}.{level} Frames heard: {frames_heard}. Transmissions: {transmissions}"
    )
}

fn session_line(session: &SessionSummary) -> String {
    let SessionSummary { local, remote, sent_bytes, received_bytes, outstanding_bytes, .. } =
        session;
    if !session.connected {
        return format!("Session: {local} is calling {remote}");
    }
    let mut line = format!(
        "Session: {local} with {remote}, {sent_bytes} bytes sent, {outstanding_bytes} waiting, {received_bytes} received"
    );
    line.extend(session.bytes_per_minute.map(|speed| format!(", {speed} bytes a minute")));
    line.extend(session.snr_db.map(|snr_db| format!(", {snr_db:.0} dB")));
    line.extend(session.scheme.as_ref().map(|scheme| format!(" ({scheme})")));
    line
}

fn activity_line(activity: &Activity) -> String {
    let Activity { key, service, peer, name, done, total, .. } = activity;
    let way = if activity.job.is_some() { "Sending" } else { "Receiving" };
    // A message has no name, and a broadcast to everyone has no peer.
    let key = format!("[{key}]");
    let words = [service, name, &key, peer].map(String::as_str);
    let what = Vec::from_iter(words.into_iter().filter(|word| !word.is_empty())).join(" ");
    format!("{way}: {what}, {done} of {total} bytes, {}", describe(activity))
}

/// An activity's stage and time left, safe to show.
pub(super) fn describe(activity: &Activity) -> String {
    let left =
        activity.seconds_left.map(|left| format!(", about {}:{:02} left", left / 60, left % 60));
    printable(format!("{}{}", activity.stage, left.unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_activity_leaves_no_gap_for_what_it_lacks() {
        let [key, service, name, stage] = ["k", "broadcast", "a", "sending"].map(String::from);
        let activity = Activity { key, service, name, stage, job: Some(1), ..Activity::default() };
        assert_eq!(activity_line(&activity), "Sending: broadcast a [k], 0 of 0 bytes, sending");
    }
}
