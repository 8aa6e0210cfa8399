//! An AGWPE client on loopback, against two radio ports that the test plays.

use super::agw_wire::Message;
use super::{Gate, PacketPort, serve_agw};
use crate::frame::ax25::parse_monitor;
use crate::frame::{Frame, Framing};
use crate::link::session::{Ending, SessionEvent, SessionKey, SessionKind};
use crate::station::remote::{Inbound, channel};
use crate::station::{Observer, PortId};
use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

struct Bench {
    server: Box<dyn Observer>,
    ports: Vec<Inbound>,
    client: BufReader<TcpStream>,
}

impl Bench {
    fn new() -> Self {
        let ((remote, ports), mode) = (channel(2), "afsk1200".parse().unwrap());
        let port = Some(PacketPort { mode, baud: 1200, framing: Framing::Ax25 });
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let gate = Gate { remote, ports: [port; 2].into(), confidence: 1.0 };
        Self { server: serve_agw(listener, gate).unwrap(), ports, client: BufReader::new(client) }
    }

    /// Gives the answers that come at once, after the message has been obeyed.
    fn ask(&mut self, port: u8, kind: u8, [from, to]: [&str; 2], data: &[u8]) -> Vec<Message> {
        let (from, to) = (from.into(), to.into());
        let message = Message { port, kind, pid: 0, from, to, data: data.into() };
        let version = Message { kind: b'R', ..Message::default() };
        self.client.get_mut().write_all(&[message.emit(), version.emit()].concat()).unwrap();
        std::iter::repeat_with(|| self.read()).take_while(|answer| answer.kind != b'R').collect()
    }

    fn read(&mut self) -> Message {
        Message::read(&mut self.client).unwrap().unwrap()
    }

    /// What the client is told of an event on the link between N0CALL and N1CALL.
    fn event(&mut self, port: PortId, event: SessionEvent) -> String {
        let [local, remote] = ["N0CALL", "N1CALL"].map(|call| call.parse().unwrap());
        let key = SessionKey { kind: SessionKind::Ax25, local, remote };
        self.ports[port].sessions.route(key, event);
        shown(&self.read())
    }
}

fn shown(Message { kind, from, to, data, .. }: &Message) -> String {
    format!("{} {from}>{to} {}", char::from(*kind), String::from_utf8_lossy(data))
}

fn connected(incoming: bool) -> SessionEvent {
    SessionEvent::Connected { incoming, bandwidth_hz: None }
}

#[test]
fn a_link_keeps_the_clients_spelling() {
    let mut bench = Bench::new();
    bench.ask(0, b'C', ["n0call", "N1CALL-0"], b"");
    let data = SessionEvent::Data { pid: 0xf0, bytes: b"hi".into() };
    assert_eq!(
        [connected(false), data, SessionEvent::Closed(Ending::Closed)].map(|it| bench.event(0, it)),
        [
            "C N1CALL-0>n0call *** CONNECTED With Station N1CALL-0\r\0",
            "D N1CALL-0>n0call hi",
            "d N1CALL-0>n0call *** DISCONNECTED From Station N1CALL-0\r\0",
        ]
    );
    bench.ask(0, b'X', ["N0CALL-0", ""], b"");
    let told = bench.event(0, connected(true));
    assert_eq!(told, "C N1CALL>N0CALL-0 *** CONNECTED To Station N1CALL\r\0");
}

#[test]
fn a_call_to_a_station_that_is_connected_already_is_answered() {
    let mut bench = Bench::new();
    bench.ask(0, b'X', ["N0CALL", ""], b"");
    bench.event(0, connected(true));
    let answers = Vec::from_iter(bench.ask(0, b'C', ["N0CALL", "N1CALL"], b"").iter().map(shown));
    assert_eq!(answers, ["C N1CALL>N0CALL *** CONNECTED With Station N1CALL\r\0"]);
}

#[test]
fn data_goes_only_to_the_port_that_it_names_and_counts_as_waiting_there() {
    let (mut bench, calls) = (Bench::new(), ["N0CALL", "N1CALL"]);
    bench.ask(1, b'C', calls, b"");
    bench.event(1, connected(false));
    for port in [0, 1] {
        bench.ask(port, b'D', calls, b"hi");
    }
    let waiting = [0, 1].map(|port| bench.ask(port, b'y', ["", ""], b"").remove(0).data);
    assert_eq!(waiting, [[0, 0, 0, 0], [1, 0, 0, 0]]);
}

#[test]
fn unproto_for_a_registered_call_sign_comes_once_with_or_without_monitoring() {
    let mut bench = Bench::new();
    let told = [b'X', b'm', b'm', b'x'].map(|kind| {
        bench.ask(0, kind, ["NODES", ""], b"");
        for text in ["N1CALL>NODES:hi", "N1CALL>NODES-1:hi"] {
            bench.server.frame(0, &Frame::from_tnc(parse_monitor(text.as_bytes()).unwrap(), 0.0));
        }
        Vec::from_iter(bench.ask(0, b'P', ["", ""], b"").into_iter().map(|it| it.to)).join(" ")
    });
    assert_eq!(told, ["NODES", "NODES NODES-1", "NODES", ""]);
}
