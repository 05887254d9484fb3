//! Compiles the services, with protox so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=../iprop/proto");
    let etcd = protox::compile(["etcd.proto"], ["proto"])?;
    tonic_prost_build::configure().build_transport(false).build_server(false).compile_fds(etcd)?;
    let overview = protox::compile(["overview.proto"], ["proto"])?;
    tonic_prost_build::configure().compile_fds(overview)?;
    // Most of these hold a secret or the stash file, which must stay out of `Debug`.
    let secrets = ["Token", "JoinRequest", "JoinAnswer", "Welcome"];
    tonic_prost_build::configure()
        .build_transport(false)
        .skip_debug(secrets.map(|message| format!(".kreplica.joining.v1.{message}")))
        .compile_fds(protox::compile(["joining.proto"], ["proto"])?)?;
    // A span holds keys, and so does the part that packs it.
    tonic_prost_build::configure()
        .extern_path(".kreplica.update.v1", "::kreplica_iprop::proto")
        .bytes(".kreplica.difference.v1.Span")
        .bytes(".kreplica.difference.v1.Part.packed")
        .skip_debug(["Span", "Spans", "Part"].map(|it| format!(".kreplica.difference.v1.{it}")))
        .compile_fds(protox::compile(["difference.proto"], ["proto", "../iprop/proto"])?)?;
    let files =
        protox::compile(["replication.proto", "cluster.proto"], ["proto", "../iprop/proto"])?;
    Ok(tonic_prost_build::configure()
        .build_transport(false)
        .extern_path(".kreplica.update.v1", "::kreplica_iprop::proto")
        .extern_path(".kreplica.difference.v1", "crate::native::difference::proto")
        .extern_path(".kreplica.lockout.v1", "::kreplica_iprop::shared_lockout::proto")
        .extern_path(".kreplica.overview.v1", "crate::overview::proto")
        .extern_path(".kreplica.write.v1", "::kreplica_iprop::write")
        .bytes(".kreplica.replication.v1.SnapshotPart")
        // A snapshot holds keys, which must stay out of `Debug`.
        .skip_debug([".kreplica.replication.v1.SnapshotPart"])
        .compile_fds(files)?)
}
