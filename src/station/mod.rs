//! The running station: a thread for each radio port, one for the store, and a router between them
//! and the clients.
//!
//! ```text
//! host/, web/ --Remote--> port/driver (engine) <--packets--> port/modem (audio) or port/tnc
//!      ^                     |         ^
//!      '------ router <------'         '--> storage (database, inbox)
//! ```

mod aprs;
pub(crate) mod config;
pub(crate) mod demo;
mod gauge;
pub(crate) mod host;
pub(crate) mod launch;
pub(crate) mod port;
pub(crate) mod radio;
mod remote;
mod report;
mod router;
mod run;
pub(crate) mod session;
mod settings;
mod setup_page;
mod silence;
pub(crate) mod start;
mod status;
mod storage;
#[cfg(test)]
mod tests;
mod tone;
mod web;

use remote::{Observer, Remote, Request};
use run::{PortSetup, Station};
pub(crate) use setup_page::SetupPage;
pub(crate) use status::{Activity, AprsStatus, PortSummary, SessionSummary, Status, Waiting};

/// A radio port's place in the station's list, which is also its number in AGWPE, and as a rule in KISS.
type PortId = usize;
