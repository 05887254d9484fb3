# shellcheck shell=bash
# What the cases share. Each runs as root in a throwaway chroot, and is given the package's path.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive

declare -r package=$1
declare said='' kdc=''
trap '[[ -z $kdc ]] || kill "$kdc"' EXIT

fail() {
    printf '%s\n' "FAILED: $*" "$said" >&2
    exit 1
}

# These two keep the command's output in `said`.
succeeds() {
    said=$("$@" 2>&1) || fail "$*"
}

fails() {
    ! said=$("$@" 2>&1) || fail "this should have failed: $*"
}

says() {
    [[ $said == *"$1"* ]] || fail "expected \"$1\" in:"
}

does_not_say() {
    [[ $said != *"$1"* ]] || fail "did not expect \"$1\" in:"
}

# A realm on the store, with the user alice. The argument is the kdc.conf to write.
create_realm() {
    declare -gr profile=$1
    cat >/etc/krb5.conf <<END
[libdefaults]
    default_realm = EXAMPLE.COM
    dns_lookup_kdc = false
[realms]
    EXAMPLE.COM = {
        kdc = 127.0.0.1
    }
END
    cat >"$profile" <<END
[realms]
    EXAMPLE.COM = {
        database_name = /var/lib/krb5kdc/principal
        key_stash_file = /etc/krb5kdc/stash
    }
[dbmodules]
    EXAMPLE.COM = {
        db_library = kreplica
    }
END
    succeeds kdb5_util create -s -P master
    succeeds kadmin.local addprinc -pw pw alice
    succeeds kreplica dump - alice@EXAMPLE.COM
    says alice@EXAMPLE.COM
}

# The KDC has a network of its own, so its port is free.
start_kdc() {
    unshare --net sh -c 'ip link set lo up && exec krb5kdc -n' 2>/dev/null &
    kdc=$!
    local -ri deadline=$((SECONDS + 60))
    until grep -qx krb5kdc "/proc/$kdc/comm" && alice_logs_in; do
        if [[ ! -d /proc/$kdc ]] || ((SECONDS > deadline)); then
            fail "the KDC does not answer"
        fi
        sleep 0.1
    done
}

stop_kdc() {
    kill "$kdc"
    wait "$kdc" || true
    kdc=
}

alice_logs_in() {
    nsenter --net="/proc/$kdc/ns/net" kinit -c MEMORY:x alice <<<pw >/dev/null 2>&1
}
