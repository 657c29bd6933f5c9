#!/bin/sh
# Installs or upgrades offnominal: from an offline bundle with no network, or from a checkout with pip's index.
set -eu
umask 022

usage="Usage: $0 [--python PYTHON] [--root DIR]
  --python PYTHON  The interpreter, 3.11 or later. Default: python3.
  --root DIR       Install under DIR instead of /, for a trial that touches nothing else."

fail() {
    printf '%s\n' "$1" >&2
    exit 1
}

python=python3
root=
while [ $# -gt 0 ]; do
    case $1 in
    --python | --root)
        [ $# -gt 1 ] && [ -n "$2" ] || fail "$1 needs a value."
        if [ "$1" = --python ]; then python=$2; else root=$(realpath --canonicalize-missing -- "$2"); fi
        shift 2
        ;;
    -h | --help) echo "$usage" && exit ;;
    *) fail "$usage" ;;
    esac
done
root=${root%/}
here=$(dirname -- "$(realpath -- "$0")")
unset PYTHONPATH PYTHONHOME

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "Run this as root, or try it out with --root DIR."
command -v systemd-sysusers >/dev/null || fail "systemd-sysusers is missing. This installs for systemd."
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "$python is not Python 3.11 or later. Name one with --python."
case $root:$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))') in
:/home/* | :/root/*) fail "$python lives in a home directory, which the service cannot see. Name another with --python." ;;
esac
if [ -d "$here/wheels" ]; then
    platform=$("$python" -c 'import sysconfig as s; print("Python", s.get_python_version(), "on", s.get_platform())')
    [ "$platform" = "$(cat "$here/platform")" ] ||
        fail "This bundle is for $(cat "$here/platform"), but $python is $platform. Use --python, or build another."
elif [ ! -f "$here/../pyproject.toml" ]; then
    fail "$here is neither a bundle nor part of a checkout."
fi

# Each release has a folder of its own, so an agent that is running keeps its files, and a failure changes nothing.
home=$root/opt/offnominal
mkdir -p "$home/releases"
release=$(mktemp --directory "$home/releases/$(date --utc +%Y%m%dT%H%M%SZ)-XXX")
trap 'rm -rf "$release"; echo "The installation failed. The release in use is unchanged." >&2' EXIT
trap 'exit 1' INT TERM HUP
chmod 755 "$release"
if [ -d "$here/wheels" ]; then
    # pip runs from its own wheel, because Debian's Python comes without it.
    "$python" -m venv --without-pip "$release"
    set -- "$here"/wheels/pip-*.whl
    "$release/bin/python" "$1/pip" --isolated --disable-pip-version-check install \
        --quiet --no-index --no-cache-dir --find-links "$here/wheels" "$here"/wheels/offnominal-*.whl
else
    "$python" -m venv "$release"
    "$release/bin/pip" --disable-pip-version-check install --quiet --constraint "$here/../constraints.txt" "$here/.."
fi
version=$("$release/bin/offnominal" --version)

# Now, while the old release still runs, and not during the outage of a restart.
"$release/bin/offnominal" compile --shared
set -- "$root"/etc/offnominal/*.yaml
if [ -e "$1" ] && ! "$release/bin/offnominal" compile --shared "$@"; then
    echo "Warning: $version would not start with the configurations named above. Mend them before a restart." >&2
fi

install -D -m 644 "$here/sysusers.conf" "$root/etc/sysusers.d/offnominal.conf"
systemd-sysusers --root="${root:-/}" offnominal.conf
ids=$(if [ -n "$root" ]; then cat "$root/etc/passwd"; else getent passwd offnominal; fi |
    awk -F: '$1 == "offnominal" { print $3 ":" $4 }')
folder() {
    if [ ! -d "$root$1" ]; then
        install -d -m 750 "$root$1"
        [ "$(id -u)" != 0 ] || chown "$2" "$root$1"
    fi
}
mkdir -p "$root/var/cache" "$root/usr/local/bin"
folder /etc/offnominal "0:${ids#*:}"
folder /etc/offnominal/pki "$ids"
folder /var/cache/offnominal "$ids"
install -D -m 644 "$here/offnominal@.service" "$root/etc/systemd/system/offnominal@.service"
install -m 644 "$here/serial.conf" "$home/serial.conf"
install -m 755 "$here/separate.sh" "$home/separate.sh"

ln -sfn "releases/${release##*/}" "$home/current.new"
mv -T "$home/current.new" "$home/current"
trap - EXIT
ln -sfn "$home/current/bin/offnominal" "$root/usr/local/bin/offnominal"
if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi

cat <<END
Installed $version in $release.
To start an agent, put its configuration in $root/etc/offnominal/NAME.yaml, and then:
  sudo -u offnominal offnominal check /etc/offnominal/NAME.yaml
  sudo systemctl enable --now offnominal@NAME
Agents that are running keep their release until: sudo systemctl try-restart 'offnominal@*'
END
