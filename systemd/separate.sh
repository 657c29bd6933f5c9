#!/bin/sh
# Gives one instance a user and a group of its own, so that no other instance can reach its state or its keys.
set -eu
umask 022

usage="Usage: $0 NAME [--root DIR]
  NAME        The instance, which has the configuration /etc/offnominal/NAME.yaml.
  --root DIR  As it was given to install.sh."

fail() {
    printf '%s\n' "$1" >&2
    exit 1
}

case $#:${1-}:${2-} in
1:-h: | 1:--help:) echo "$usage" && exit ;;
1:*) root= ;;
3:*:--root) root=$(realpath -- "$3") ;;
*) fail "$usage" ;;
esac
root=${root%/}
name=$1
user=offnominal-$name
etc=$root/etc/offnominal

case $name in
'' | *[!A-Za-z0-9_-]*) fail "The name of a user can hold only letters, digits, - and _." ;;
esac
[ ${#user} -le 31 ] || fail "The name of a user can have 31 characters, and $user has more."
[ "$(id -u)" = 0 ] || fail "Run this as root."
[ -f "$etc/$name.yaml" ] || fail "$etc/$name.yaml does not exist."

echo "u $user - \"offnominal process monitor ($name)\" /var/cache/$user" >"$root/etc/sysusers.d/$user.conf"
systemd-sysusers --root="${root:-/}" "$user.conf"
ids=$(if [ -n "$root" ]; then cat "$root/etc/passwd"; else getent passwd "$user"; fi |
    awk -F: -v user="$user" '$1 == user { print $3 ":" $4 }')
uid=${ids%:*}
gid=${ids#*:}

# It must pass through the folder without joining the group offnominal, which opens the other instances' sockets.
echo "a+ \"$etc\" - - - - u:$uid:x" | systemd-tmpfiles --create -
setpriv --reuid "$uid" --regid "$gid" --clear-groups test -x "$etc" ||
    fail "$user cannot be let into $etc. Its file system needs access control lists."

chown "0:$gid" "$etc/$name.yaml"
chmod 640 "$etc/$name.yaml"
mkdir -p "$etc/$name.models"
chown -R "0:$gid" "$etc/$name.models"
chmod -R u=rwX,g=rX,o= "$etc/$name.models"
# Models that are fitted later get the group too.
chmod g+s "$etc/$name.models"

# The shared key stays behind: with it, this instance could pass for the others.
if [ ! -d "$etc/$name.pki" ]; then
    install -d -m 750 "$etc/$name.pki"
    for folder in "$etc/pki/trusted" "$etc/pki/issuers"; do
        [ ! -d "$folder" ] || cp -R --no-dereference "$folder" "$etc/$name.pki/"
    done
fi
chown -R "$ids" "$etc/$name.pki"
install -d -m 750 -o "$uid" -g "$gid" "$root/var/cache/$user"

mkdir -p "$root/etc/systemd/system/offnominal@$name.service.d"
cat >"$root/etc/systemd/system/offnominal@$name.service.d/separate.conf" <<END
# Written by separate.sh. systemd hands the state directory over to this user at the next start.
[Service]
User=$user
Group=$user
CacheDirectory=
CacheDirectory=$user
Environment=NUMBA_CACHE_DIR=%C/$user
END
if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi

cat <<END
The instance $name will run as $user. If it has secure OPC UA connections, give each of them
  pki: $name.pki
and then make its own certificate, which its servers have to trust:
  sudo -u $user offnominal check /etc/offnominal/$name.yaml
Then: sudo systemctl restart offnominal@$name
END
