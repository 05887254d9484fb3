# shellcheck shell=bash
# The .deb on Debian 11, whose MIT has database interface 8: install, upgrade and removal.
source "$(dirname "$0")/steps.sh"

libdir=$(dirname /usr/lib/*/libkdb5.so.10)

echo "it is an upgrade of a package that had the module itself at kreplica.so"
mkdir -p /tmp/old/DEBIAN
dpkg-deb --extract "$package" /tmp/old
mv "/tmp/old$libdir/kreplica/module-8.so" "/tmp/old$libdir/krb5/plugins/kdb/kreplica.so"
rm -r "/tmp/old$libdir/kreplica"
dpkg-deb --field "$package" | sed 's/^Version: .*/Version: 0.1.0/' >/tmp/old/DEBIAN/control
succeeds dpkg-deb -Znone --build /tmp/old /tmp/old.deb
succeeds dpkg --install /tmp/old.deb
create_realm /etc/krb5kdc/kdc.conf
start_kdc
succeeds dpkg --refuse-downgrade --unpack "$package"
succeeds test -L "$libdir/krb5/plugins/kdb/kreplica.so" -a -f "$libdir/krb5/plugins/kdb/kreplica.so"
succeeds dpkg --configure kreplica

echo "an upgrade names each program that runs the old module, and no other"
says "restart krb5kdc, process $kdc"
succeeds alice_logs_in
stop_kdc
start_kdc
succeeds dpkg-reconfigure kreplica
does_not_say "still run"
succeeds dpkg --install "$package"
says "restart krb5kdc, process $kdc"
stop_kdc

refuses_removal() {
    fails dpkg --remove kreplica
    says "$1"
    says 'kreplica init --undo'
    succeeds dpkg-query --show --showformat '${db:Status-Status}' kreplica
    [[ $said == installed ]] || fail "the package is no longer installed"
}

echo "it cannot be removed while MIT is set to use the module"
refuses_removal "$profile:8"
fails dpkg --purge kreplica
succeeds kadmin.local getprinc alice

echo "nor while a KDC still has the module"
cp "$profile" /tmp/kdc.conf
start_kdc
sed -i /db_library/d "$profile"
fails dpkg --remove kreplica
says "krb5kdc, process $kdc"
stop_kdc
cp /tmp/kdc.conf "$profile"

echo "the setting is found wherever MIT would find it"
mkdir '/etc/krb5kdc/more settings'
printf '[dbmodules]\r\nEXAMPLE.COM = {\r\n\tdb_library="kreplica" # since May\r\n}\r\n' >/etc/krb5kdc/module
sed -i '/dbmodules/,$d' "$profile"
echo 'includedir /etc/krb5kdc/more settings' >>"$profile"
echo 'include /etc/krb5kdc/module' >'/etc/krb5kdc/more settings/site.conf'
succeeds kadmin.local getprinc alice
refuses_removal /etc/krb5kdc/module:3
mv '/etc/krb5kdc/more settings'/site.conf{,.old}
cp /etc/krb5.conf /tmp/krb5.conf
cat /etc/krb5kdc/module >>/etc/krb5.conf
succeeds kadmin.local getprinc alice
refuses_removal /etc/krb5.conf:
cp /tmp/krb5.conf /etc/krb5.conf
echo 'KRB5_KDC_PROFILE="/etc/krb5kdc/module"' >>/etc/default/krb5-kdc
refuses_removal /etc/krb5kdc/module:3
sed -i 's/^KRB5_KDC_PROFILE/#&/' /etc/default/krb5-kdc

echo "a comment, a file that MIT ignores, or a circle of files does not stop a removal"
echo '# db_library = kreplica' >>"$profile"
fails kadmin.local getprinc alice
echo "include $profile" >>"$profile"
succeeds dpkg --purge kreplica
succeeds test ! -e "$libdir/kreplica" -a ! -L "$libdir/krb5/plugins/kdb/kreplica.so"
succeeds test -f /var/lib/krb5kdc/principal.kreplica

echo "a first install has the module that fits"
succeeds dpkg --install "$package"
does_not_say "kreplica: "
cp /tmp/kdc.conf "$profile"
succeeds kadmin.local getprinc alice

echo "after the command that the refusal names, it is removed, and the KDC works"
refuses_removal "$profile:8"
succeeds kreplica init --undo --no-services --yes
succeeds dpkg --remove kreplica
start_kdc
