//! The AGWPE server: raw frames, unproto frames, monitoring and connected mode.

use super::Gate;
use super::agw_heard::Traffic;
use super::agw_link::{Links, Registered};
use super::agw_wire::Message;
use super::server::{Client, Clients};
use crate::frame::Frame;
use crate::io::lock;
use crate::io::store::unix_time;
use crate::io::utc;
use crate::station::remote::ClientFrame;
use crate::station::{Observer, PortId};
use anyhow::{Result, ensure};
use std::cell::LazyCell;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The AGWPE release whose interface this follows. Clients check it.
const VERSION: [u32; 2] = [2005, 127];
/// The window that every link can have. Clients keep about this many frames queued.
const MAXFRAME: u8 = 7;
/// In place of a traffic level, it says that the port does not tune its own channel access.
const NOT_AUTOMATIC: u8 = 0xff;

#[derive(Default)]
struct Subscriptions {
    monitor: AtomicBool,
    raw: AtomicBool,
    registered: Registered,
}

struct AgwServer {
    responder: Responder,
    clients: Clients<Subscriptions>,
}

/// What is needed to answer a client.
#[derive(Clone)]
struct Responder {
    gate: Gate,
    /// By port number.
    traffic: Arc<[Mutex<Traffic>]>,
}

pub(in crate::station) fn serve_agw(
    listener: TcpListener,
    gate: Gate,
) -> Result<Box<dyn Observer>> {
    let traffic = gate.ports.iter().map(|_| Mutex::default()).collect();
    let responder = Responder { gate, traffic };
    let server = AgwServer { responder: responder.clone(), clients: Clients::new() };
    server.clients.serve("AGWPE", listener, move |client, reader| {
        let weak = Arc::downgrade(client);
        let deliver = move |bytes| _ = weak.upgrade().map(|client| client.deliver(bytes));
        let sessions = responder.gate.remote.sessions().clone();
        let mut links = Links::new(sessions, client.state.registered.clone(), Arc::new(deliver));
        while let Some(message) = Message::read(reader)? {
            if let Err(error) = responder.answer(client, &mut links, message) {
                tracing::warn!("refused from {}: {error:#}", client.name);
            }
        }
        Ok(())
    })?;
    Ok(Box::new(server))
}

impl Responder {
    /// The count of ports, and a description of each. AGWPE numbers them from 1 in text.
    fn port_list(&self) -> String {
        let mut list = format!("{};", self.gate.ports.len());
        for (port, number) in self.gate.ports.iter().zip(1..) {
            let mode = port.map_or("without AX.25".into(), |port| port.mode.to_string());
            list += &format!("Port{number} reknit {mode};");
        }
        list + "\0"
    }

    /// The reply to `g`. Times are in units of 10 ms, and the tail counts with TXDELAY.
    fn capabilities(&self, port: PortId) -> Vec<u8> {
        let reading = self.gate.remote.reading(port);
        let byte = |value: usize| u8::try_from(value).unwrap_or(u8::MAX);
        let time = |time: Duration| byte(time.as_millis() as usize / 10);
        let doublings = (self.gate.port(port).map_or(0, |port| port.baud) / 1200).max(1).ilog2();
        let now = unix_time().as_secs();
        let bytes = self.traffic.get(port).map_or(0, |traffic| lock(traffic).recent_bytes(now));
        let settings = [
            doublings as u8,
            NOT_AUTOMATIC,
            time(reading.keying()),
            0,
            reading.persistence.persistence,
            time(reading.persistence.slot),
            MAXFRAME,
            byte(self.gate.remote.sessions().count(port)),
        ];
        [&settings[..], &(bytes as u32).to_le_bytes()].concat()
    }

    fn answer(
        &self,
        client: &Client<Subscriptions>,
        links: &mut Links,
        message: Message,
    ) -> Result<()> {
        let reply = |data: Vec<u8>| client.deliver(Message { data, ..message.clone() }.emit());
        let count = |count: usize| reply((count as u32).to_le_bytes().into());
        let port = PortId::from(message.port);
        match message.kind {
            b'R' => reply(VERSION.map(u32::to_le_bytes).concat()),
            b'G' => reply(self.port_list().into()),
            b'g' => reply(self.capabilities(port)),
            b'X' => {
                let result = links.register(&message.from);
                reply(vec![result.is_ok().into()]);
                result?;
            }
            b'x' => links.unregister(&message.from)?,
            b'y' => count(self.gate.remote.reading(port).frames_waiting + links.frames_on(port)),
            b'Y' => count(links.outstanding_frames(&message)),
            b'H' => {
                let entries = self.traffic.get(port).map(|traffic| lock(traffic).entries());
                for (from, data) in entries.unwrap_or_else(|| Traffic::default().entries()) {
                    client.deliver(Message { from, data, ..message.clone() }.emit());
                }
            }
            b'm' => drop(client.state.monitor.fetch_not(Relaxed)),
            b'k' => drop(client.state.raw.fetch_not(Relaxed)),
            b'K' | b'M' | b'V' => {
                let count = self.gate.ports.len();
                ensure!(port < count, "there is no port {}: the station has {count}", port + 1);
                self.gate.transmit(port, ClientFrame::new(message.frame()?))?;
            }
            b'C' | b'c' | b'v' => links.dial(&message)?,
            b'D' => links.send(message)?,
            b'd' => links.hang_up(&message),
            // Logging in needs no answer.
            _ => {}
        }
        Ok(())
    }
}

impl AgwServer {
    fn show(&self, port: PortId, frame: &[u8], own: bool) {
        let time = || utc::time_of_day(unix_time().as_secs() as i64);
        let raw = LazyCell::new(|| Message::raw(port as u8, frame).emit());
        let monitored = LazyCell::new(|| Message::monitored(port as u8, frame, own, &time()));
        self.clients.each(|client| {
            if !own && client.state.raw.load(Relaxed) {
                client.send(raw.clone());
            }
            let is_addressed = |message: &Message| {
                message.kind == b'U' && client.state.registered.spelling(&message.to).is_some()
            };
            if let Some(message) = &*monitored
                && (client.state.monitor.load(Relaxed) || is_addressed(message))
            {
                client.send(message.emit());
            }
        });
    }
}

impl Observer for AgwServer {
    fn frame(&mut self, port: PortId, frame: &Frame) {
        if self.responder.gate.passes(port, frame) {
            lock(&self.responder.traffic[port]).note(unix_time().as_secs(), &frame.bytes);
            self.show(port, &frame.bytes, false);
        }
    }

    fn frame_sent(&mut self, port: PortId, frame: &[u8]) {
        self.show(port, frame, true);
    }
}
