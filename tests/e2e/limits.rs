//! Input past each limit, under a cap on memory.

use crate::*;

#[test]
fn input_past_a_limit_is_refused_within_64_mib() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let header = "echo kdb5_util load_dump version 7";
    let principal = |lengths: &str, name: &str, rest: &str| {
        format!(
            "{header}; printf 'princ\\t38\\t{lengths}\\t{name}@A{}\\t{rest}-1;\\n'",
            "\\t0".repeat(8)
        )
    };
    let inputs = [
        // These five never end.
        (
            format!("{header}; tr '\\0' x </dev/zero"),
            ":2: the record is longer than the limit of 16 MiB",
        ),
        (
            format!("({header}; tr '\\0' x </dev/zero) | gzip"),
            ":2: the record is longer than the limit of 16 MiB",
        ),
        ("echo {; yes '\"tl\": [],'".into(), ":1: the record is longer than the limit of 16 MiB"),
        ("echo [{; yes '\"tl\": [],'".into(), ":1: the record is longer than the limit of 16 MiB"),
        ("cat /dev/zero".into(), ":1: this is a binary file"),
        (
            r#"printf '{"tl":['; yes 1, | head -4000000 | tr -d '\n'"#.into(),
            "more values than any record can",
        ),
        (principal("4000000000\\t0\\t0\\t0", "a", ""), ":2: name"),
        (principal("3\\t2000000000\\t0\\t0", "a", ""), ":2: TL count"),
        (principal("3\\t0\\t2000000000\\t0", "a", ""), ":2: key count"),
        (principal("3\\t1\\t0\\t0", "a", "1\\t2000000000\\t00\\t"), ":2: length of TL value 1"),
        (
            principal("1901\\t0\\t0\\t0", &"a".repeat(1899), ""),
            "1901 bytes long; the limit is 1,900",
        ),
    ];
    for (input, cause) in inputs {
        for command in ["load --update -d principal", "convert --to v7"] {
            let line = format!(
                "({input}) | prlimit --data={} {} {command} -",
                64 << 20,
                host.binary.display()
            );
            if command.starts_with("load") || !cause.contains("1,900") {
                host.program("bash").arg("-c").arg(line).refused(cause);
            }
        }
    }
    assert!(host.dump() == read(sample()));
}
