//! Compiles the messages, with protox so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    // An update and a proposed change hold keys, which must stay out of `Debug`.
    prost_build::Config::new()
        .skip_debug([".kreplica.write.v1.ProposedChange"])
        .extern_path(".kreplica.update.v1", "crate::proto")
        .compile_fds(protox::compile(["write.proto"], ["proto"])?)?;
    let files = protox::compile(["update.proto", "lockout.proto"], ["proto"])?;
    Ok(prost_build::Config::new().skip_debug([".kreplica.update.v1.Update"]).compile_fds(files)?)
}
