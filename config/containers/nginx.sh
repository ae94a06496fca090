#!/bin/sh
# Starts nginx on nginx-main.conf and ../nginx.conf, with names in place of their addresses.
# GATEWAYS, DAEMONS and CLOUD are each NAME:PORT. A name may have many addresses, and they may change at any time.
set -eu
here="$(dirname "$0")"
: "${GATEWAYS:?}" "${DAEMONS:?}" "${CLOUD:?}"
: "${RESOLVER:=$(awk '$1 == "nameserver" { print ($2 ~ /:/ ? "[" $2 "]" : $2); exit }' /etc/resolv.conf)}"
case "${GATEWAY_TOKEN:?}" in *[!A-Za-z0-9._~+/=-]*)
    echo "GATEWAY_TOKEN: use only letters, digits and . _ ~ + / = -" >&2
    exit 1
esac
umask 077
cd "${TMPDIR:-/tmp}"
sed -e "s|RESOLVER|$RESOLVER|" -e "s|DAEMONS|$DAEMONS|" -e "s|CLOUD|$CLOUD|" "$here/nginx-main.conf" > main.conf
# nginx looks a name up again only where the address has a variable in it.
sed -e '/^upstream /,/^}/d' \
    -e "s|edgealloc_gateways|$GATEWAYS|" \
    -e 's|http://edgealloc_cloud|http://$edgealloc_fallback|' \
    -e "s|edgealloc_cloud|$CLOUD|" \
    -e "s|# \(proxy_set_header Authorization \"Bearer\) TOKEN|\1 $GATEWAY_TOKEN|" \
    "$here/nginx.conf" > site.conf
exec nginx -e stderr -p "$PWD" -c main.conf
