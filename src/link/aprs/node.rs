//! One station's APRS: frames and server lines in, frames and server lines out.

use super::beacon::Beacon;
use super::digipeater::{Digipeater, DigipeaterSettings};
use super::igate::{Igate, IgateSettings, Relay};
use super::messenger::{Incoming, Message, Messenger};
use super::packet::{self, Packet, Path, TOCALL, own_line, ui_frame};
use super::position::Position;
use super::recent::Recent;
use super::report::{Kind, Report};
use crate::frame::ax25::{Address, Ax25, POLL};
use crate::frame::{Frame, Repair};
use crate::link::{JobId, Outcome, Time};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// How long a frame other than a repeat may wait for the channel: less than a message's next try.
const LIFETIME: Duration = Duration::from_secs(30);
/// Copies of one try come through digipeaters within this time, and get one acknowledgement.
const COPY_WINDOW: Duration = Duration::from_secs(8);
/// How long after our message its addressee's messages count as answers to it.
const CONVERSATION: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) call: Address,
    pub(crate) position: Option<Position>,
    pub(crate) digipeater: Option<DigipeaterSettings>,
    pub(crate) igate: Option<IgateSettings>,
    pub(crate) beacons: Vec<Beacon>,
    /// The port that our messages go out on, if any carries AX.25.
    pub(crate) message_port: Option<usize>,
    /// The path of our messages, and of acknowledgements to stations that were not heard directly.
    pub(crate) via: Path,
    /// Whether messages for us are kept.
    pub(crate) takes_messages: bool,
    /// Whether all that are kept are acknowledged. Otherwise only those of stations that we have
    /// written to are, since a client with our call may be answering the rest.
    pub(crate) acknowledges_all: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Output {
    /// Send this, unless it has waited for `lifetime`. A digipeater's repeat is `expedited`.
    Frame {
        port: usize,
        bytes: Vec<u8>,
        expedited: bool,
        lifetime: Duration,
    },
    /// A line for the server, without its end.
    Line(Vec<u8>),
    /// To be given to [`Node::stored`] once it is on disk.
    Received(Incoming),
    Finished(JobId, Outcome),
}

/// Packets that were handed to a port or to the server since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Counts {
    pub(crate) digipeated: u64,
    pub(crate) beacons: u64,
    pub(crate) gated_to_server: u64,
    pub(crate) gated_to_air: u64,
    /// Packets that the server sent.
    pub(crate) from_server: u64,
    /// Packets that the transmit limits kept off the air.
    pub(crate) over_limit: u64,
    /// Packets that were not gated because the server was away.
    pub(crate) missed_offline: u64,
}

/// One beacon on one of its two ways.
struct Timed {
    beacon: Beacon,
    to_server: bool,
    due: Time,
}

/// Its clock starts at zero.
pub(crate) struct Node {
    settings: Settings,
    digipeater: Option<Digipeater>,
    igate: Option<Igate>,
    beacons: Vec<Timed>,
    messenger: Messenger,
    acknowledged: Recent,
    written_to: Recent,
    outputs: Vec<Output>,
    /// Whether the server takes our lines.
    pub(crate) online: bool,
    /// Whether the transmitters must stay off.
    pub(crate) silent: bool,
    pub(crate) counts: Counts,
}

impl Node {
    pub(crate) fn new(settings: Settings) -> Self {
        let mut beacons = Vec::new();
        for beacon in &settings.beacons {
            let timed = |to_server| Timed { beacon: beacon.clone(), to_server, due: beacon.delay };
            beacons.extend(beacon.on_air.then(|| timed(false)));
            beacons.extend(beacon.to_server.then(|| timed(true)));
        }
        Self {
            digipeater: settings.digipeater.clone().map(|own| Digipeater::new(settings.call, own)),
            igate: settings.igate.clone().map(|own| Igate::new(settings.call, own)),
            beacons,
            messenger: Messenger::default(),
            acknowledged: Recent::default(),
            written_to: Recent::default(),
            outputs: Vec::new(),
            online: false,
            silent: false,
            counts: Counts::default(),
            settings,
        }
    }

    /// Takes a frame from the air. One that was mended by guessing has no effect.
    pub(crate) fn hear(&mut self, now: Time, port: usize, frame: &Frame) {
        if frame.framing.is_none() || !matches!(frame.repair, Repair::None | Repair::Fec) {
            return;
        }
        if let Some(digipeater) = self.digipeater.as_mut().filter(|_| !self.silent) {
            digipeater.hear(now, port, &frame.bytes);
        }
        let Some(layers) = Packet::from_frame(&frame.bytes).and_then(Packet::layers) else {
            return;
        };
        // APRS-IS takes only the control field 03.
        let is_plain = ui_frame(&frame.bytes).is_some_and(|fields| fields.control & POLL == 0);
        let igate = self.igate.as_mut().filter(|_| is_plain);
        match igate.and_then(|igate| igate.hear(now, port, &layers)) {
            Some(line) if self.online => {
                self.counts.gated_to_server += 1;
                self.outputs.push(Output::Line(line));
            }
            Some(_) => self.counts.missed_offline += 1,
            None => {}
        }
        if let [outer, ..] = &layers[..] {
            self.take_message(&layers[layers.len() - 1], Some((port, outer.hops_used() == 0)));
        }
    }

    /// Takes a line from the server.
    pub(crate) fn hear_server(&mut self, now: Time, line: &[u8]) {
        let Some(packet) = Packet::parse(line) else { return };
        self.counts.from_server += 1;
        // Without a verified login, answers to what we put on the air could not get back.
        let may_relay = self.online && !self.silent;
        if self.take_message(&packet, None) || self.is_us(&packet.source) || !may_relay {
            return;
        }
        match self.igate.as_mut().and_then(|igate| igate.relay(now, &packet)) {
            Some(Relay::Frame { port, bytes }) => {
                self.counts.gated_to_air += 1;
                self.transmit(port, bytes);
            }
            Some(Relay::OverLimit) => self.counts.over_limit += 1,
            None => {}
        }
    }

    fn is_us(&self, name: &str) -> bool {
        name.eq_ignore_ascii_case(&self.settings.call.to_string())
            || self.igate.iter().any(|igate| name.eq_ignore_ascii_case(&igate.settings.login))
    }

    /// Says whether the packet was addressed to us.
    fn take_message(&mut self, packet: &Packet, heard: Option<(usize, bool)>) -> bool {
        let Some(report) = Report::of_packet(packet) else { return false };
        let Some(to) = report.to.clone().filter(|to| self.is_us(to)) else { return false };
        self.messenger.hear(&packet.source, &report);
        if report.kind == Kind::Message && self.settings.takes_messages && packet.source != to {
            let (from, text) = (packet.source.clone(), report.text.unwrap_or_default());
            let incoming = Incoming { from, text, number: report.number, to, heard };
            self.outputs.push(Output::Received(incoming));
        }
        true
    }

    /// A message is on disk, so it is acknowledged by the way that it came.
    pub(crate) fn stored(&mut self, now: Time, incoming: &Incoming) {
        let Some(information) = incoming.acknowledgement() else { return };
        let copy = (incoming.heard.map(|(port, _)| port), &information);
        let is_ours = self.settings.acknowledges_all
            || self.written_to.contains(incoming.from.to_ascii_uppercase(), now);
        if !is_ours || self.acknowledged.contains(copy, now) {
            return;
        }
        self.acknowledged.insert(copy, now + COPY_WINDOW);
        match incoming.heard {
            Some((port, direct)) => {
                let via = if direct { &Path::default() } else { &self.settings.via };
                let source = incoming.to.parse().unwrap_or(self.settings.call);
                self.transmit(port, packet::frame(source, via, &information));
            }
            None if self.online => {
                self.outputs.push(Output::Line(own_line(&incoming.to, TOCALL, &information)));
            }
            None => {}
        }
    }

    /// Ends in one [`Output::Finished`], unless it is cancelled.
    pub(crate) fn submit(&mut self, job: JobId, nonce: u64, message: Message) {
        if self.settings.message_port.is_none() && self.igate.is_none() {
            let why = "an APRS message needs a packet mode, such as afsk1200, or an iGate";
            return self.outputs.push(Output::Finished(job, Outcome::Failed(why.into())));
        }
        self.messenger.submit(job, nonce, message);
    }

    pub(crate) fn cancel(&mut self, job: JobId) {
        self.messenger.cancel(job);
    }

    /// Notes a frame that has gone out, whoever made it.
    pub(crate) fn sent(&mut self, now: Time, port: usize, bytes: &[u8]) {
        self.digipeater.iter_mut().for_each(|digipeater| digipeater.sent(now, port, bytes));
        ui_frame(bytes).into_iter().for_each(|frame| self.messenger.sent(frame.information));
    }

    fn transmit(&mut self, port: usize, bytes: Vec<u8>) {
        if !self.silent {
            self.outputs.push(Output::Frame { port, bytes, expedited: false, lifetime: LIFETIME });
        }
    }

    /// Runs the timers, and gives all that is to be done.
    pub(crate) fn poll(&mut self, now: Time) -> Vec<Output> {
        let repeats = self.digipeater.as_mut().map(|digipeater| digipeater.poll(now));
        for (port, bytes, lifetime) in repeats.into_iter().flatten().filter(|_| !self.silent) {
            self.counts.digipeated += 1;
            self.outputs.push(Output::Frame { port, bytes, expedited: true, lifetime });
        }
        self.send_beacons(now);
        self.send_messages(now);
        let finished = self.messenger.finished.drain(..);
        self.outputs.extend(finished.map(|(job, outcome)| Output::Finished(job, outcome)));
        std::mem::take(&mut self.outputs)
    }

    /// A beacon whose way is closed goes once when it opens.
    fn send_beacons(&mut self, now: Time) {
        for Timed { beacon, to_server, due } in &mut self.beacons {
            if now < *due || if *to_server { !self.online } else { self.silent } {
                continue;
            }
            *due = now + beacon.every;
            let Ok(information) = beacon.information(self.settings.position) else { continue };
            let (source, destination) =
                (beacon.source.unwrap_or(self.settings.call), beacon.destination);
            self.counts.beacons += 1;
            self.outputs.push(if *to_server {
                Output::Line(own_line(&source.to_string(), &destination.to_string(), &information))
            } else {
                let bytes =
                    Ax25::ui(source, destination, beacon.via.0.clone(), &information).emit();
                Output::Frame { port: beacon.port, bytes, expedited: false, lifetime: LIFETIME }
            });
        }
    }

    /// A message takes every way that is open, and waits while none is.
    fn send_messages(&mut self, now: Time) {
        let (call, port) = (self.settings.call, self.settings.message_port);
        if !self.online && (self.silent || port.is_none()) {
            return;
        }
        for (information, Message { to, via, .. }) in self.messenger.poll(now) {
            self.written_to.insert(to, now + CONVERSATION);
            if let Some(port) = port {
                let via = via.as_ref().unwrap_or(&self.settings.via);
                self.transmit(port, packet::frame(call, via, &information));
            }
            if self.online {
                self.outputs.push(Output::Line(own_line(&call.to_string(), TOCALL, &information)));
                self.messenger.sent(&information);
            }
        }
    }
}

/// A station `N0CALL-1` with everything on, on port 0.
#[cfg(any(test, fuzzing))]
pub(super) fn full_settings() -> Settings {
    let via: Path = "WIDE1-1".parse().expect("it is a path");
    let transmit =
        super::igate::TransmitSettings { port: 0, via: via.clone(), hops: 1, limits: [2, 3] };
    Settings {
        call: "N0CALL-1".parse().expect("it is an address"),
        position: Position::new(42.619, -71.34717),
        digipeater: Some(DigipeaterSettings {
            routes: vec![(0, 0)],
            hops: 2,
            aliases: "EOC".parse().into_iter().collect(),
            prefixes: vec!["MA".into()],
            duplicate_window: Duration::from_secs(30),
            viscous_delay: Duration::ZERO,
        }),
        igate: Some(IgateSettings {
            login: "N0CALL-1".into(),
            ports: vec![0],
            transmit: Some(transmit),
        }),
        beacons: Vec::new(),
        message_port: Some(0),
        via,
        takes_messages: true,
        acknowledges_all: true,
    }
}

/// Takes any bytes as typed settings, and each piece between 0xff bytes as a frame, an information
/// field and a server's line. Whatever goes to the server must be one packet on one line.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let _ = (text.parse::<Beacon>(), text.parse::<Position>(), super::typed::duration(&text));
    let mut node = Node::new(full_settings());
    node.online = true;
    let header =
        crate::frame::ax25::parse_monitor(b"N1CALL>S32U6T,WIDE2-2:").expect("it is a line");
    for (piece, second) in data.split(|&byte| byte == 0xff).zip(0..) {
        let now = Time::from_secs(second);
        for bytes in [piece.to_vec(), [&header, piece].concat()] {
            if let Some(report) = Report::of_frame(&bytes) {
                assert!(!report.to_string().is_empty());
                assert_eq!(report.latitude.is_some(), report.position().is_some());
            }
            node.hear(now, 0, &Frame::from_tnc(bytes, 0.0));
        }
        node.hear_server(now, piece);
        for output in node.poll(now) {
            match output {
                Output::Line(line) => {
                    assert!(line.len() <= packet::LONGEST_LINE);
                    assert_eq!(Packet::parse(&line).map(|packet| packet.line()), Some(line));
                }
                Output::Frame { bytes, .. } => assert!(ui_frame(&bytes).is_some()),
                Output::Received(incoming) => node.stored(now, &incoming),
                Output::Finished(..) => unreachable!("no job was submitted"),
            }
        }
    }
}
