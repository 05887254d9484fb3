# shellcheck shell=bash
# The RPM under Debian's rpm, which it fetches. Debian's MIT stands in for Red Hat's.
source "$(dirname "$0")/steps.sh"

succeeds apt-get install -y --no-install-recommends rpm
declare -ra rpm=(rpm --force-debian --nodeps)
declare -r plugins=/usr/lib64/krb5/plugins/kdb

# Installs a stand-in for Red Hat's package of MIT's libraries, with this version and this libkdb5.
install_krb5_libs() {
    cat >/tmp/krb5-libs.spec <<END
Name: krb5-libs
Version: $1
Release: 1
Summary: A stand-in
License: MIT
%description
%install
install -D -m 644 $2 %{buildroot}/usr/lib64/libkdb5.so.10
%files
/usr/lib64/libkdb5.so.10
END
    succeeds rpmbuild -bb --define '_topdir /tmp/rpm' /tmp/krb5-libs.spec
    succeeds "${rpm[@]}" --upgrade /tmp/rpm/RPMS/*/"krb5-libs-$1"-*.rpm
}

echo "it has Red Hat's paths and service names"
install_krb5_libs 1.18 /usr/lib/*/libkdb5.so.10
succeeds "${rpm[@]}" --install "$package"
succeeds rpm --query --list kreplica
says "$plugins/kreplica.so"
does_not_say krb5-kdc
succeeds grep -rh '' /usr/lib/systemd/system/kreplica*
says ReadWritePaths=-/var/kerberos/krb5kdc
says krb5kdc.service
says kprop.service
for debian in krb5-kdc krb5-admin-server krb5-kpropd /var/lib/krb5kdc /etc/krb5kdc /etc/default; do
    does_not_say "$debian"
done

echo "the module fits"
mkdir -p /var/kerberos/krb5kdc
ln -sf /var/kerberos/krb5kdc/kdc.conf /etc/krb5kdc/kdc.conf
ln -s "$plugins/kreplica.so" /usr/lib/*/krb5/plugins/kdb/
create_realm /var/kerberos/krb5kdc/kdc.conf
start_kdc

echo "an upgrade names the KDC, which runs the old module"
succeeds "${rpm[@]}" --upgrade --replacepkgs "$package"
says "restart krb5kdc, process $kdc"
stop_kdc

echo "it cannot be removed while MIT is set to use the module"
fails "${rpm[@]}" --erase kreplica
says "$profile:8"
says 'kreplica init --undo'
succeeds rpm --query kreplica
succeeds kadmin.local getprinc alice

echo "the module follows an upgrade of MIT"
echo krb5_db_issue_pac >/tmp/libkdb5
install_krb5_libs 1.21 /tmp/libkdb5
succeeds realpath "$plugins/kreplica.so"
says module-9.so

echo "a removal leaves the store"
sed -i /db_library/d "$profile"
succeeds "${rpm[@]}" --erase kreplica
succeeds test ! -e /usr/lib64/kreplica -a ! -L "$plugins/kreplica.so"
succeeds test -f /var/lib/krb5kdc/principal.kreplica
