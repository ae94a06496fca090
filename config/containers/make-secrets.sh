#!/bin/sh
# Writes new secrets to config/.env, which compose.yaml and kustomization.yaml both read.
set -eu
file="$(dirname "$0")/../.env"
if [ -e "$file" ]; then
    # The database keeps the password with which it was made.
    echo "config/.env is there already, and stays as it is"
    exit
fi
umask 077
for name in DAEMON_PASSWORD GATEWAY_PASSWORD AGENT_PASSWORD DATABASE_PASSWORD \
    DAEMON_TOKEN GATEWAY_TOKEN AGENT_TOKEN TICKET_KEY; do
    echo "$name=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"
done > "$file"
# Compose would otherwise name the project after this folder.
echo COMPOSE_PROJECT_NAME=edgealloc >> "$file"
