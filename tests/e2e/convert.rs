use kreplica_testbed::*;

use crate::*;

#[test]
fn iprop_dumps_come_back_byte_for_byte() {
    let lab = lab();
    for (file, format) in [
        ("mit-1.20/iprop.dump", "iprop"),
        ("mit-1.20/ipropx.dump", "ipropx"),
        ("mit-1.7/iprop.dump", "iprop"),
    ] {
        let converted = lab.kreplica("convert --to").arg(format).arg(fixture(file)).ok();
        assert!(converted.bytes == read(fixture(file)), "{file}");
    }
    let short = fixture("mit-1.8/ipropx.dump");
    let lengthened = [read(&short).trim_ascii_end(), b"\t0\t0\t0\t-\t0\n"].concat();
    assert!(lab.kreplica("convert --to ipropx").arg(short).ok().bytes == lengthened);
}

#[test]
fn a_lossy_conversion_is_refused_and_says_what_would_go() {
    let lab = lab();
    for (format, loss) in [
        ("b7", "kadmin data"),
        ("r13", "lockout policy fields (max failures, interval, duration) of forever and 1 more"),
        ("r18", "policy TL values of tagged"),
        ("ipropx", "login counters"),
    ] {
        let convert = || lab.kreplica("convert --to").arg(format).arg(sample());
        assert!(convert().refused(loss).out.is_empty());
        convert().arg("out").refused("--allow-loss");
        assert!(!lab.path("out").exists());
        assert_has(&convert().arg("--allow-loss").ok().err, loss);
    }
}

#[test]
fn a_file_can_be_converted_onto_itself() {
    let lab = lab();
    std::fs::write(lab.path("x"), read(fixture("mit-1.8/v6.dump"))).unwrap();
    lab.kreplica("convert --to v7 x x").ok();
    assert!(lab.kreplica("convert --to v6 x").ok().bytes == read(fixture("mit-1.8/v6.dump")));
}

#[test]
fn stock_kdb5_util_loads_every_format_that_we_write() {
    let lab = lab();
    let ours = host_with_sample(&lab, "ours");
    let stock = lab.host("stock");
    stock.configure(&stock, "db2", "iprop_enable = true", "");
    for (format, load, dump) in [
        ("b7", "", "-b7"),
        ("r13", "", "-r13"),
        ("v6", "", "-r18"),
        ("v7", "", ""),
        ("iprop", "-i", "-i0"),
        ("ipropx", "-i", "-i1"),
    ] {
        ours.kreplica(&format!("dump --format {format} ../out")).ok();
        assert_eq!(
            stock
                .mit(&format!("kdb5_util load {load} ../out"))
                .ok()
                .err
                .replace("created policy", ""),
            "",
            "{format}"
        );
        stock.mit(&format!("kdb5_util -P master dump {dump} ../back")).ok();
        // The stock replica keeps the negative TL value that the plain loads gave it.
        let back = edit_dump(&read(lab.path("back")), |principal| {
            principal.tl_data.retain(|value| load.is_empty() || !value.is_local());
            true
        });
        assert!(back == read(lab.path("out")), "{format}");
    }
}
