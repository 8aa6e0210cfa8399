use super::*;

/// How many requests it sends until it gives up, if it is restarted after each.
fn requests_between_restarts(receiver: &mut Bench) -> usize {
    let asks = |_: &usize| {
        receiver.restart();
        receiver.waits(HOUR).map(|_| receiver.burst()).is_some()
    };
    (0..30).take_while(asks).count()
}

#[test]
fn restarts_bring_no_new_tries() {
    let (packets, mut receiver) = (Bench::source(&job(1, 128)).1, Bench::new(1));
    receiver.hear(&packets[..1]);
    assert_eq!(requests_between_restarts(&mut receiver), 10);
    assert_eq!(requests_between_restarts(&mut receiver), 0);
    assert_eq!(receiver.noticed("nobody answers"), 1);
    receiver.command(Command::RequestRepair(None));
    receiver.advance(SECOND);
    assert_eq!(requests_between_restarts(&mut receiver), 10);
    receiver.hear(&packets[1..2]);
    let id = Wire::parse(&packets[0].bytes).unwrap().0;
    receiver.hear(&[Packet { bytes: Wire::Gone.emit(id), ..packets[0].clone() }]);
    receiver.advance(SECOND);
    assert_eq!(requests_between_restarts(&mut receiver), 3);
    receiver.hear(&packets);
    assert!(receiver.ledger.records.keys().all(|key| !key.ends_with("tries")));
}

#[test]
fn a_job_that_was_cancelled_while_the_station_was_stopped_is_no_longer_held() {
    let (mut source, mut receiver) = (Bench::new(0), Bench::new(1));
    source.command(Command::Submit(job(1, 2000)));
    receiver.hear(&source.burst());
    source.restart();
    source.hear(&receiver.sends_next());
    assert_eq!(Vec::from_iter(source.sends().iter().map(wire)), [Wire::Gone]);
}

/// DATAC0 and DATAC13 hold the same 14 bytes, so a segment's size does not tell its MCS.
#[test]
fn requests_repairs_and_refusals_keep_their_mcs() {
    let datac = bearer("datac".parse().unwrap()).unwrap();
    let datac0 = datac.schemes().iter().position(|mcs| mcs.mode.to_string() == "datac0").unwrap();
    let hear = |station: &mut Bench, packets: &[Packet], mcs| {
        for bytes in packets.iter().map(|packet| packet.bytes.clone()) {
            let packet = HeardPacket {
                envelope: None,
                mcs,
                bytes,
                snr_db: None,
                snr_error_db: 0.0,
                is_mended: false,
                doubt: 0.0,
            };
            station.act(|protocol, now, out| protocol.hear(now, &Heard::Packet(packet), out));
        }
    };
    let restart_in_datac = |station: &mut Bench| {
        station.protocol.packetizer.context.bearer = datac.clone();
        station.restart();
    };
    let mut source = Bench::in_mode("datac0", 0);
    source.command(Command::Submit(job(1, 128)));
    let packets = source.sends();
    for (mode, mcs) in [("datac", datac0), ("datac0", 0)] {
        let mut receiver = Bench::in_mode(mode, 1);
        hear(&mut receiver, &packets[..1], mcs);
        restart_in_datac(&mut receiver);
        assert_eq!(receiver.sends_next()[0].mcs, datac0);
        hear(&mut receiver, &packets, datac0);
        receiver.restart();
        hear(&mut receiver, &request(&packets[0], Some(0), 255, 1), datac0);
        assert_eq!(receiver.sends_next()[0].mcs, datac0);
    }
    for later in [HOUR, 24 * HOUR] {
        source.advance(later);
        restart_in_datac(&mut source);
        hear(&mut source, &request(&packets[0], None, 255, 1), datac0);
        assert_eq!(source.sends()[0].mcs, datac0);
    }
}
