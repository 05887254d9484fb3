//! Compiles the messages, with protox so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["update.proto", "lockout.proto"], ["proto"])?;
    // An update holds keys, which must stay out of `Debug`.
    Ok(prost_build::Config::new().skip_debug([".kreplica.update.v1.Update"]).compile_fds(files)?)
}
