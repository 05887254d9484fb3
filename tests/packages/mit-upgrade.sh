# shellcheck shell=bash
# apt upgrades MIT from 1.18 to 1.20 under the .deb. It fetches Debian 12's packages.
source "$(dirname "$0")/steps.sh"

succeeds dpkg --install "$package"
create_realm /etc/krb5kdc/kdc.conf

# MIT's packages ask this script before they restart a service. At that moment the module must load.
cat >/usr/sbin/policy-rc.d <<'END'
#!/bin/sh
case $* in
*krb5-kdc*start* | *krb5-admin-server*start*)
    [ "$DPKG_MAINTSCRIPT_PACKAGE" = libc6 ] || kadmin.local getprinc alice >>/tmp/at-restart 2>&1 ||
        echo "the module did not load" >>/tmp/at-restart
    ;;
esac
exit 101
END
chmod 755 /usr/sbin/policy-rc.d

echo "the module fits by the time that MIT's packages restart the KDC"
sed -i s/bullseye/bookworm/ /etc/apt/sources.list
succeeds apt-get update
succeeds apt-get install -y --no-install-recommends -o Dpkg::Options::=--force-confold \
    krb5-kdc krb5-admin-server krb5-kpropd krb5-user
says "module-9.so, which fits"
succeeds cat /tmp/at-restart
says "Principal: alice@EXAMPLE.COM"
does_not_say "did not load"
succeeds klist -V
says 1.20
start_kdc
