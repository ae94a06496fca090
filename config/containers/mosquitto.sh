#!/bin/sh
# Starts Mosquitto with an account for each kind of client, whose password comes from the environment.
set -eu
here="$(dirname "$0")"
# Mosquitto wants these files to be its own, and a mounted one is not.
umask 077
cd "${TMPDIR:-/tmp}"
cat "$here/mosquitto.acl" > mosquitto.acl
: > passwords
mosquitto_passwd -b passwords edgealloc "${DAEMON_PASSWORD:?}"
mosquitto_passwd -b passwords gateway "${GATEWAY_PASSWORD:?}"
mosquitto_passwd -b passwords agent "${AGENT_PASSWORD:?}"
exec mosquitto -c "$here/mosquitto.conf"
