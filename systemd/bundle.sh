#!/bin/sh
# Packs the installer, the units and every wheel that they need into DIR/offnominal-bundle.tar.gz.
# The wheels are for the Python and the processor that run this.
set -eu

[ $# = 2 ] || { echo "Usage: $0 PYTHON DIR" >&2 && exit 1; }
python=$1
here=$(dirname -- "$(realpath -- "$0")")
work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
bundle=$work/offnominal-bundle

"$python" -m pip --disable-pip-version-check wheel --quiet --wheel-dir "$bundle/wheels" \
    --constraint "$here/../constraints.txt" "$here/.." pip
"$python" -c 'import sysconfig as s; print("Python", s.get_python_version(), "on", s.get_platform())' >"$bundle/platform"
cp "$here/install.sh" "$here/separate.sh" "$here/offnominal@.service" "$here/serial.conf" "$here/sysusers.conf" "$bundle"
mkdir -p "$2"
# The wheels are compressed already.
tar --create --use-compress-program 'gzip -1' --owner 0 --group 0 --file "$2/offnominal-bundle.tar.gz" \
    --directory "$work" offnominal-bundle
echo "Made $2/offnominal-bundle.tar.gz for $(cat "$bundle/platform")."
