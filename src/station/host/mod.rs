//! Host interfaces, which make the station a TNC for other programs: KISS over TCP, a serial port
//! or a pseudo-terminal, AGWPE, and VARA's two TCP ports.

mod agw;
mod agw_heard;
mod agw_link;
#[cfg(test)]
mod agw_tests;
mod agw_wire;
pub(crate) mod aprs_is;
mod dns_sd;
mod kiss;
#[cfg(unix)]
mod pty;
mod serial;
mod server;
mod vara;

pub(super) use agw::serve_agw;
#[cfg(fuzzing)]
pub(crate) use agw_wire::fuzz as fuzz_agw;
pub(super) use kiss::KissServer;
pub(super) use vara::Vara;
#[cfg(fuzzing)]
pub(crate) use vara::fuzz as fuzz_vara;

use super::remote::ClientFrame;
use super::{PortId, Remote};
use crate::frame::{Frame, Framing, Repair};
use crate::mode::Mode;
use anyhow::{Context, Result, ensure};
use std::sync::Arc;

/// Two addresses and a control byte.
const SHORTEST_FRAME: usize = 15;

/// What clients may know of a radio port that carries AX.25 frames.
#[derive(Clone, Copy)]
pub(super) struct PacketPort {
    pub(super) mode: Mode,
    pub(super) baud: u32,
    pub(super) framing: Framing,
}

/// What passes between clients and the air.
#[derive(Clone)]
pub(super) struct Gate {
    pub(super) remote: Remote,
    /// By port number. `None` for a port whose mode carries no AX.25 frames.
    pub(super) ports: Arc<[Option<PacketPort>]>,
    /// A frame mended by guessing is passed on if it is at least this likely to be right. At 1,
    /// none is.
    pub(super) confidence: f64,
}

impl Gate {
    fn port(&self, port: PortId) -> Option<PacketPort> {
        *self.ports.get(port)?
    }

    /// Whether clients are given a frame that was heard.
    fn passes(&self, port: PortId, frame: &Frame) -> bool {
        let trusted = matches!(frame.repair, Repair::None | Repair::Fec)
            || (self.confidence < 1.0 && 1.0 - f64::from(frame.doubt) >= self.confidence);
        trusted && self.port(port).is_some()
    }

    /// Queues a frame, and waits if need be. One that could not be sent is refused here, where it
    /// takes no other frame with it.
    fn transmit(&self, port: PortId, frame: ClientFrame) -> Result<()> {
        let longest =
            longest_frame(self.port(port).context("the port carries no AX.25 frames")?.framing);
        let size = frame.bytes.len();
        ensure!(
            (SHORTEST_FRAME..=longest).contains(&size),
            "a frame has {size} bytes, and {SHORTEST_FRAME} to {longest} can be sent"
        );
        ensure!(self.remote.transmit(port, frame), "the station has stopped");
        Ok(())
    }
}

/// IL2P carries 1023 bytes. HDLC has no limit of its own: ours is 2048 behind the longest header.
fn longest_frame(framing: Framing) -> usize {
    match framing {
        Framing::Il2p | Framing::Il2pCrc => 1023,
        Framing::Ax25 | Framing::Fx25 => 2120,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guessed_frames_pass_only_when_the_operator_allows() {
        let passes = |confidence, repair, doubt| {
            let mode = "afsk1200".parse().unwrap();
            let gate = Gate {
                remote: super::super::remote::channel(1).0,
                ports: [Some(PacketPort { mode, baud: 1200, framing: Framing::Ax25 })].into(),
                confidence,
            };
            gate.passes(0, &Frame { repair, doubt, ..Frame::from_tnc(vec![], 0.0) })
        };
        assert!(passes(1.0, Repair::None, 0.0) && passes(1.0, Repair::Fec, 1e-9));
        assert!(
            [Repair::Header, Repair::Search, Repair::Combined]
                .iter()
                .all(|&repair| !passes(1.0, repair, 0.0))
        );
        assert!(passes(0.999, Repair::Search, 1e-4) && !passes(0.999, Repair::Search, 1e-2));
    }
}
