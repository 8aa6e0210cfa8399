//! What the link protocols tell their station.

use super::session::{SessionEvent, SessionKey};
use super::{Cq, JobId, Service};
use crate::frame::callsign::Callsign;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// Keep this across restarts, in place of any record with the same key. Records are written in
    /// order, before any later burst goes out. A failed write is reported to the operator and the
    /// record is lost, so a protocol must stay correct without it.
    Save(Record),
    /// Drop every record whose key starts with this.
    Forget(String),
    Progress(Progress),
    /// The activity that [`Progress::key`] names has ended, with or without success.
    Ended(String),
    Finished {
        job: JobId,
        outcome: Outcome,
    },
    /// Must be answered with [`super::Command::Stored`].
    Received(Delivery),
    /// A station was heard, in a packet that gives its whole call sign.
    Station {
        call: Callsign,
        snr_db: Option<f32>,
    },
    /// A ping was answered. Its [`Event::Finished`] follows.
    Echo {
        job: JobId,
        echo: Echo,
    },
    Cq {
        cq: Cq,
        snr_db: Option<f32>,
    },
    /// Something that the operator should know.
    Notice(String),
    Session(SessionKey, SessionEvent),
    /// An AX.25 frame has gone out, for monitors.
    FrameSent(Vec<u8>),
}

/// Protocol state that outlives the process. A key starts with its protocol's name and the version
/// of the value's format, as in `transfer/1/`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Record {
    pub(crate) key: String,
    pub(crate) value: Vec<u8>,
}

/// What a ping measured, in dB. A port behind an external TNC measures nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Echo {
    /// Of the answer, at this station.
    pub(crate) snr_here_db: Option<f32>,
    /// Of the ping, at the other.
    pub(crate) snr_there_db: Option<f32>,
}

/// How a job ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The receiver has it on disk.
    Delivered,
    /// It went out, and nobody was asked to confirm it.
    Sent,
    /// It was stopped at our end.
    Cancelled,
    /// With the reason, which may quote the other station.
    Failed(String),
}

/// Something that arrived whole and verified.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Delivery {
    /// The same for every delivery of one job of the sender's. The store keeps one copy for each
    /// receipt, and answers a repeat with success. That makes delivery happen exactly once.
    pub(crate) receipt: String,
    pub(crate) service: Service,
    pub(crate) from: Callsign,
    /// A broadcast's group.
    pub(crate) group: Option<String>,
    pub(crate) content: Content,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Content {
    /// The name is as the sender gave it, and is not safe to use as a path.
    File {
        name: String,
        bytes: Vec<u8>,
    },
    Text(String),
}

/// How far a transfer, a broadcast or a message has come.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Progress {
    /// Names the activity while it lasts. Letters, digits and `-` only.
    pub(crate) key: String,
    /// Present for what we send, and absent for what we receive.
    pub(crate) job: Option<JobId>,
    pub(crate) service: Service,
    /// The other station, or a broadcast's group. Empty if there is none or it is not yet known.
    pub(crate) peer: String,
    /// Empty until it is known.
    pub(crate) name: String,
    /// A few words, such as "calling" or "round 2".
    pub(crate) stage: String,
    /// Bytes that are across, out of `total`, as they travel after compression.
    pub(crate) done: u64,
    pub(crate) total: u64,
    /// A map of at most [`Progress::MOST_CELLS`] entries. In a longer file an entry stands for
    /// several cells, and shows the worst of them.
    pub(crate) cells: Vec<CellState>,
    pub(crate) time_left: Option<Duration>,
    /// Only a transfer knows it.
    pub(crate) quality: Quality,
}

/// How a link is running, as far as this end can tell.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Quality {
    /// The scheme of the latest data, in words.
    pub(crate) scheme: Option<String>,
    /// The speed of the data within the latest burst that held more than parity.
    pub(crate) bits_per_second: Option<u32>,
    /// Of the other station's latest packet.
    pub(crate) snr_db: Option<f32>,
}

impl Progress {
    pub(crate) const MOST_CELLS: usize = 512;
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CellState {
    Received,
    Repaired,
    /// On the air, and not yet reported on.
    Sent,
    /// Not sent yet.
    Waiting,
    Damaged,
    Missing,
}
