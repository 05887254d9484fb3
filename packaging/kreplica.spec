# scripts/build-rpm defines kreplica_version, stamp and binaries. Without them, this compiles a
# tarball of the whole source, and Cargo fetches the crates that it needs.
%{!?kreplica_version:%global kreplica_version 0.1.0}
%{!?stamp:%global stamp 1}

# These make the package the same whether Debian's rpmbuild or Red Hat's builds it.
%global _libdir /usr/lib64
%global _binary_payload w6.gzdio
# Staging has stripped the binaries and compressed the man pages.
%global __brp_compress %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global upkeep %{_libdir}/kreplica/upkeep

Name:           kreplica
Version:        %{kreplica_version}
Release:        %{stamp}%{?dist}
Summary:        Replication for MIT Kerberos KDCs
License:        MIT
Source0:        kreplica-%{version}.tar.gz
BuildRequires:  cargo >= 1.95, gcc
Requires:       coreutils, grep, sed
Requires(post): coreutils, grep, sed
Requires(preun): coreutils, grep, sed
Recommends:     krb5-server >= 1.18, ca-certificates
Suggests:       age, zstd

%description
Keeps the principal databases of a realm's KDCs in step, with each KDC's
lockout state kept its own or shared. It has a database module for MIT's
programs, and tools that check, compare and convert dumps.

%prep
%setup -q

%build
%{!?binaries:cargo build --release --locked}

%install
scripts/stage-package redhat "%{?binaries}%{!?binaries:target/release}" %{buildroot} %{_libdir}
install -D -m 644 -t %{buildroot}/usr/share/licenses/kreplica LICENSE
ln -s module-9.so %{buildroot}%{_libdir}/kreplica/module.so

%post
%{upkeep} installed

# This runs before the old krb5-server's script restarts the KDC.
%triggerin -- krb5-libs
%{upkeep} mit-changed

%preun
if [ "$1" = 0 ]; then
    %{upkeep} removing
fi

%postun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi

%files
/usr/bin/kreplica
%dir %{_libdir}/kreplica
%{_libdir}/kreplica/module-*.so
%ghost %{_libdir}/kreplica/module.so
%{upkeep}
%{_libdir}/krb5/plugins/kdb/kreplica.so
/usr/lib/systemd/system/*
%dir /etc/kreplica
%config(noreplace) /etc/kreplica/serve.conf
%dir %attr(700, root, root) /etc/kreplica/tls
%dir /var/backups
%dir %attr(700, root, root) /var/backups/kreplica
%license /usr/share/licenses/kreplica
%doc /usr/share/doc/kreplica
/usr/share/man/man1/*
/usr/share/bash-completion/completions/kreplica
/usr/share/fish/vendor_completions.d/kreplica.fish
/usr/share/zsh/site-functions/_kreplica
