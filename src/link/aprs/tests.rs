use super::node::{full_settings, fuzz};
use super::*;
use crate::frame::ax25::{monitor, parse_monitor};
use crate::frame::{Frame, Repair};
use crate::link::{Outcome, Time};
use proptest::prelude::*;
use serde_json::json;

fn frame(line: &str) -> Frame {
    Frame::from_tnc(parse_monitor(line.as_bytes()).unwrap(), 0.0)
}

/// A node whose frames go out at once, and whose messages are stored at once.
struct Rig(Node);

impl Rig {
    fn new(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = full_settings();
        change(&mut settings);
        let mut node = Node::new(settings);
        node.online = true;
        Self(node)
    }

    fn at(&mut self, second: u64) -> Vec<String> {
        let (now, mut lines) = (Time::from_secs(second), Vec::new());
        for output in self.0.poll(now) {
            match output {
                Output::Frame { port, bytes, .. } => {
                    self.0.sent(now, port, &bytes);
                    lines.push(format!("{port} {}", String::from_utf8_lossy(&monitor(&bytes))));
                }
                Output::Line(line) => lines.push(format!("net {}", String::from_utf8_lossy(&line))),
                Output::Received(incoming) => {
                    self.0.stored(now, &incoming);
                    lines.push(format!("inbox {}", incoming.text));
                    lines.extend(self.at(second));
                }
                Output::Finished(job, outcome) => lines.push(format!("{job} {outcome:?}")),
            }
        }
        lines
    }

    fn air(&mut self, second: u64, line: &str) -> Vec<String> {
        self.0.hear(Time::from_secs(second), 0, &frame(line));
        self.at(second)
    }

    fn net(&mut self, second: u64, line: &str) -> Vec<String> {
        self.0.hear_server(Time::from_secs(second), line.as_bytes());
        self.at(second)
    }
}

fn digipeater(change: impl FnOnce(&mut DigipeaterSettings)) -> Rig {
    Rig::new(|settings| {
        settings.igate = None;
        change(settings.digipeater.as_mut().unwrap());
    })
}

#[test]
fn a_digipeater_serves_its_aliases_and_hops() {
    for (hops, path, repeated) in [
        (2, "WIDE2-2", Some("N0CALL-1*,WIDE2-1")),
        (2, "WIDE2-7", None),
        (1, "WIDE1-1,WIDE2-1", Some("N0CALL-1*,WIDE2-1")),
        (1, "WIDE2-1", None),
        (0, "EOC", Some("N0CALL-1*")),
        (0, "MA5-5", Some("N0CALL-1*,MA5-4")),
    ] {
        let sent = digipeater(|own| own.hops = hops).air(0, &format!("A>B,{path}:x"));
        assert_eq!(sent, Vec::from_iter(repeated.map(|path| format!("0 A>B,{path}:x"))));
    }
    let mut bridge = digipeater(|own| own.routes = vec![(0, 1), (1, 0)]);
    assert_eq!(bridge.air(0, "A>B,WIDE1-1:x"), ["1 A>B,N0CALL-1*:x"]);
}

#[test]
fn a_viscous_repeat_yields_to_another_digipeater_and_is_never_late() {
    let mut rig = digipeater(|own| own.viscous_delay = Time::from_secs(5));
    for line in ["A>B,WIDE2-2:x", "A>B,WIDE2-2:y", "A>B,C*,WIDE2-1:x", "A>B,WIDE2-2:y"] {
        assert!(rig.air(0, line).is_empty());
    }
    assert_eq!(rig.at(5), ["0 A>B,N0CALL-1*,WIDE2-1:y"]);
    assert_eq!(rig.air(6, "A>B,N0CALL-1:named"), ["0 A>B,N0CALL-1*:named"]);
    assert!(rig.air(7, "A>B,WIDE2-2:z").is_empty() && rig.at(23).is_empty());
}

#[test]
fn a_guess_is_never_gated_repeated_or_delivered() {
    let heard = |repair| {
        let mut rig = Rig::new(|_| {});
        rig.0.hear(Time::ZERO, 0, &Frame { repair, ..frame("A>B,WIDE1-1::N0CALL-1 :hi") });
        rig.at(0).len()
    };
    let repairs = [Repair::None, Repair::Fec, Repair::Header, Repair::Search, Repair::Combined];
    assert_eq!(repairs.map(heard), [3, 3, 0, 0, 0]);
}

#[test]
fn the_air_cannot_forge_a_line_to_the_server() {
    let mut rig = Rig::new(|_| {});
    assert_eq!(rig.air(0, "A>B:>a\0b\nC>D:e"), ["net A>B,qAR,N0CALL-1:>a\0b"]);
    for inner in ["#filter r/0/0/9>B:x", "user A>B:x", "A\0>B:x", "A>B,\nC:x", "A>B,qAC,C:x"] {
        assert!(rig.air(0, &format!("A>B:}}{inner}")).is_empty(), "{inner}");
    }
    assert!(rig.air(0, &format!("A>B:>{}", "x".repeat(600))).is_empty());
}

#[test]
fn a_ui_frame_with_the_poll_bit_is_not_gated() {
    let (mut rig, mut polling) = (Rig::new(|_| {}), frame("A>B:>here"));
    polling.bytes[14] |= crate::frame::ax25::POLL;
    rig.0.hear(Time::ZERO, 0, &polling);
    assert!(rig.at(0).is_empty());
}

#[test]
fn nothing_is_gated_to_the_air_unless_the_login_was_verified() {
    let relayed = |online| {
        let mut rig = Rig::new(|_| {});
        rig.0.online = online;
        rig.air(0, "NEAR>B:>here");
        rig.net(1, "FAR>B,TCPIP*::NEAR     :hi").len()
    };
    assert_eq!([true, false].map(relayed), [1, 0]);
}

#[test]
fn beacons_keep_their_times_and_wait_for_the_server() {
    let beacons = [
        r#"every=10m to=both via=WIDE2-1 symbol=digi overlay=s power=50 height=20ft gain=4 comment="a \"b\"""#,
        "delay=0 port=1 object=EOC position=-1.5,2.25 freq=146.94 tone=74.4 offset=-0.6 altitude=100",
    ];
    let mut rig = Rig::new(|own| own.beacons = beacons.map(|text| text.parse().unwrap()).into());
    let object = ";EOC      *111111z0130.00S/00215.00E-146.940MHz T074 -060 /A=000328";
    assert_eq!(rig.at(0), [format!("1 N0CALL-1>APZRKN:{object}")]);
    rig.0.online = false;
    let position = "!4237.14NS07120.83W#PHG7140a \"b\"";
    assert_eq!(rig.at(60), [format!("0 N0CALL-1>APZRKN,WIDE2-1:{position}")]);
    rig.0.online = true;
    assert_eq!(rig.at(99), [format!("net N0CALL-1>APZRKN,TCPIP*:{position}")]);
    assert_eq!([659, 660, 699].map(|second| rig.at(second).len()), [0, 1, 1]);
    for text in ["every=30", "comment=a b", "text=a symbol=car", "text=\"a\nb\"", "to=air to=air"] {
        assert!(text.parse::<Beacon>().is_err(), "{text}");
    }
}

#[test]
fn a_message_is_tried_until_its_addressee_acknowledges_it() {
    let mut rig = Rig::new(|own| own.igate = None);
    rig.0.online = false;
    let message = Message { to: "WHO-IS".into(), text: "hi".into(), via: None, wants_ack: true };
    rig.0.submit(1, 6, message.clone());
    rig.0.submit(2, 7, message);
    let first = ["0 N0CALL-1>APZRKN,WIDE1-1::WHO-IS   :hi{7"];
    assert!(rig.at(0) == first && rig.at(34).is_empty() && rig.at(35) == first);
    assert!(rig.air(36, "A>B::N0CALL-1 :ack7").is_empty());
    let next = rig.air(37, "A>B:}WHO-IS>B,TCPIP,A*::N0CALL-1 :ack7");
    assert_eq!(next, ["0 N0CALL-1>APZRKN,WIDE1-1::WHO-IS   :hi{8", "1 Delivered"]);
    let rest: Vec<_> = (38..400).flat_map(|second| rig.at(second)).collect();
    let failed = Outcome::Failed("no acknowledgement came after 5 tries".into());
    assert_eq!(rest[4..], [format!("2 {failed:?}")]);
}

#[test]
fn a_message_for_us_is_acknowledged_by_the_way_that_it_came() {
    let mut rig = Rig::new(|own| own.igate.as_mut().unwrap().ports.clear());
    let ack = ":A        :ack1}";
    let direct = format!("0 N0CALL-1>APZRKN:{ack}");
    assert_eq!(rig.air(0, "A>B::N0CALL-1 :hi{1}"), ["inbox hi", &direct]);
    assert_eq!(rig.air(2, "A>B,C*::N0CALL-1 :hi{1}"), ["inbox hi"]);
    let repeated = format!("0 N0CALL-1>APZRKN,WIDE1-1:{ack}");
    assert_eq!(rig.air(40, "A>B,C*::N0CALL-1 :hi{1}"), ["inbox hi", &repeated]);
    let online = format!("net N0CALL-1>APZRKN,TCPIP*:{ack}");
    assert_eq!(rig.net(41, "A>B,TCPIP*::N0CALL-1 :hi{1}"), ["inbox hi", &online]);
}

#[test]
fn a_plain_tnc_acknowledges_only_stations_that_it_has_written_to() {
    let mut rig = Rig::new(|own| (own.igate, own.acknowledges_all) = (None, false));
    rig.0.online = false;
    assert_eq!(rig.air(0, "A>B::N0CALL-1 :hi{1"), ["inbox hi"]);
    rig.0.submit(1, 6, Message { to: "A".into(), text: "hi".into(), via: None, wants_ack: true });
    rig.at(1);
    assert_eq!(
        rig.air(2, "A>B::N0CALL-1 :so{2"),
        ["inbox so", "0 N0CALL-1>APZRKN::A        :ack2"]
    );
    assert_eq!(rig.air(3, "C>B::N0CALL-1 :hi{1"), ["inbox hi"]);
}

#[test]
fn a_message_is_not_taken_for_sent_because_one_like_it_was() {
    let mut rig = Rig::new(|own| own.igate = None);
    rig.0.online = false;
    let message = Message { to: "A".into(), text: "yes".into(), via: None, wants_ack: false };
    [1, 2].into_iter().for_each(|job| rig.0.submit(job, 0, message.clone()));
    let sent = "0 N0CALL-1>APZRKN,WIDE1-1::A        :yes";
    assert_eq!([0, 1, 2].map(|second| rig.at(second)).concat(), [sent, sent, "1 Sent", "2 Sent"]);
}

#[test]
fn another_igate_is_not_sent_its_messages_on_the_air() {
    let mut rig = Rig::new(|_| {});
    rig.air(0, "A>B:>here");
    assert_eq!(rig.net(1, "C>D,TCPIP*::A        :one").len(), 1);
    rig.air(2, "A>B:}E>F,TCPIP,A*:>passed on");
    assert!(rig.net(3, "C>D,TCPIP*::A        :two").is_empty());
}

#[test]
fn reports_give_their_fields() {
    for (line, fields) in [
        (
            "A>B:@092345z4903.50N/07201.75W>088/036/A=001234hi!W55!",
            json!({"latitude": 49.058417, "longitude": -72.02925, "speed_kmh": 66.7, "altitude_m": 376.1, "text": "hi"}),
        ),
        ("A>B:=/5L!!<*e7>7P[", json!({"latitude": 49.5, "course_deg": 88.0, "speed_kmh": 67.1})),
        (
            "A>S32UVT:`(_fn\"Oj/]\"4T}hi=",
            json!({"type": "mic_e", "longitude": -112.129, "course_deg": 251.0, "altitude_m": 61.0, "state": "returning", "text": "hi"}),
        ),
        (
            "A>B:)AID 2_4903.50N/07201.75WA",
            json!({"type": "item", "name": "AID 2", "killed": true}),
        ),
        (
            "A>B:T#005,199,,1.5,073,123,01101001",
            json!({"telemetry": {"sequence": 5, "values": [199.0, null, 1.5, 73.0, 123.0], "bits": "01101001"}}),
        ),
        (
            "A>B:}C>D,TCPIP,A*::E        :rej12",
            json!({"type": "reject", "from": "C", "number": "12"}),
        ),
    ] {
        let report = serde_json::to_value(Report::of_frame(&frame(line).bytes)).unwrap();
        fields.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&report[key], value));
    }
    let weather = Report::of_frame(&frame("A>B:_10090556c220s004g...t-04h00b09900wRSW").bytes);
    assert_eq!(
        weather.unwrap().to_string(),
        "Weather at A, -20 °C, wind 6.4 km/h, from 220°, humidity 100%, 990 hPa: wRSW"
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn nothing_heard_or_typed_can_panic_or_break_a_line(
        start in prop::sample::select(vec![
            "", "!4903.50N/07201.75W_", "=/5L!!<*e7", "`(_f", ";LEADER   *092345z", ")AB", "_10090556",
            "T#", ":N0CALL-1 :", "}A>B", "A>B::N1CALL   :", "position=", "N 42",
        ]),
        rest in "[ -~\r\n\\x00é]{0,40}|[0-9!|{}/.,:cst -]{0,40}",
        noise in prop::collection::vec(any::<u8>(), 0..60),
    ) {
        fuzz(format!("{start}{rest}").as_bytes());
        fuzz(&[start.as_bytes(), &noise].concat());
    }

    #[test]
    fn a_beacons_position_is_read_back(north in -90.0..90.0f64, east in -180.0..180.0f64) {
        let mut rig = Rig::new(|own| {
            own.beacons = vec![format!("delay=0 position={north},{east}").parse().unwrap()];
        });
        let read = Report::of_frame(&frame(&rig.at(0)[0][2..]).bytes).unwrap().own_position();
        prop_assert!(read.unwrap().course_to(Position::new(north, east).unwrap()).0 < 0.014);
    }

    #[test]
    fn no_packet_is_repeated_twice_in_30_seconds(
        heard in prop::collection::vec((0u64..20, 0usize..3, any::<bool>()), 1..40),
    ) {
        let (mut rig, mut now, mut last) = (digipeater(|_| {}), 0, [None; 3]);
        for (gap, packet, direct) in heard {
            now += gap;
            let path = if direct { "WIDE2-2" } else { "C*,WIDE2-1" };
            let is_due = last[packet].is_none_or(|last| now >= last + 30);
            prop_assert_eq!(rig.air(now, &format!("A>B,{path}:{packet}")).len(), usize::from(is_due));
            last[packet] = if is_due { Some(now) } else { last[packet] };
        }
    }

    #[test]
    fn the_server_cannot_exceed_the_transmit_limits(gaps in prop::collection::vec(0u64..20, 12..60)) {
        let (mut rig, mut now, mut sent) = (Rig::new(|_| {}), 0, Vec::new());
        rig.air(0, "A>B:>here");
        for (number, gap) in gaps.into_iter().enumerate() {
            now += gap;
            sent.extend(rig.net(now, &format!("C>D,TCPIP*::A        :{number}")).iter().map(|_| now));
        }
        prop_assert!(sent.len() >= 6);
        prop_assert!(sent.windows(7).all(|run| run[6] - run[0] >= 60));
        prop_assert!(sent.windows(10).all(|run| run[9] - run[0] >= 300));
        prop_assert!(rig.net(3600, "C>D,TCPIP*::A        :gone").is_empty());
    }
}
