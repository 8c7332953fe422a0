#!/usr/bin/env bash
# Runs the shop and shows what the mesh does, with real requests. Usage: demo.sh BOWLINE ENVOY
set -euo pipefail
bowline=$1 envoy=$2 shop=$(dirname "$0")/shop work=$(mktemp -d)

# Lets a renewal happen while somebody is watching.
cat >"$work/short-lived.yaml" <<END
{apiVersion: bowline.dev/v1alpha1, kind: MeshIdentity, metadata: {name: orders, namespace: shop}, spec: {lifetime: 10s}}
END
"$bowline" dev "$shop" "$work/short-lived.yaml" --envoy "$envoy" --port 0 --ready-file "$work/ready" >/dev/null 2>"$work/log" &
dev=$!
trap 'kill $dev; wait $dev; rm -r "$work"' EXIT

step() { printf '\n== %s\n' "$1"; }
fail() { printf 'FAILED: %s\n' "$1" | cat - "$work/log" >&2 && exit 1; }
address() { python3 -c "import json; print(json.load(open('$work/ready'))$1)"; }
# Succeeds if the response to `curl ARGUMENTS` matches PATTERN.
answers() { curl --silent --include --max-time 10 "${@:2}" | tr -d '\r' >"$work/response" && grep -qzE "$1" "$work/response"; }
show() { grep -E '^(HTTP|api-version|deprecation|sunset|link|ratelimit|retry-after|bowline-reason|\{"(detail|status))' "$work/response"; }
expect() { if answers "$@"; then show; else fail "$1 in $(cat "$work/response")"; fi; }
# Repeats a command, for at most a minute, until it succeeds.
repeat() { local end=$((SECONDS + 60)); until "$@"; do ((SECONDS < end)) || fail "$*"; sleep 0.01; done; }
unset http_proxy no_proxy NO_PROXY all_proxy ALL_PROXY

repeat test -f "$work/ready"
gateway=$(address "['gateways']['shop/edge']['listeners']['http']")
as_web=(--proxy "$(address "['workloads']['shop/web'][0]['outbound']")")
as_orders=(--proxy "$(address "['workloads']['shop/orders-v2'][0]['outbound']")")

step 'The path chooses v1, which announces its end'
expect '200 OK.*api-version: v1.*deprecation: @.*sunset: .*"name":"orders-v1' "$gateway/shop/v1/orders"
step 'So does a header; without either, the default is v2'
expect '200 OK.*"name":"orders-v1' "$gateway/shop/orders" --header 'Accept-Version: 1'
expect '200 OK.*api-version: v2.*"name":"orders-v2' "$gateway/shop/orders"

step 'One tenant uses up its rate limit, and another is not affected'
repeat answers '429 .*retry-after' "$gateway/shop/orders?[1-30]" --header 'x-tenant: greedy' && show >"$work/burst"
grep -m1 -A5 ' 429 ' "$work/burst"
expect '200 OK' "$gateway/shop/orders" --header 'x-tenant: modest'

step 'orders may call payments, and web may not'
expect '200 OK.*spiffe://cluster.local/ns/shop/sa/orders' "${as_orders[@]}" http://payments/
expect '403 .*caller-not-allowed' "${as_web[@]}" http://payments/
step 'Plaintext is refused'
expect '403 .*mtls-required' "$(address "['workloads']['shop/payments'][0]['inbound']['http']")"

step 'payments fails until the circuit opens; then even a good call gets the fallback'
repeat answers 'circuit-open' "${as_orders[@]}" 'http://payments/?status=500'
expect '202 .*circuit-open.*QUEUED' "${as_orders[@]}" http://payments/
step 'After 5 seconds a trial call passes, and the circuit closes'
repeat answers '200 OK' "${as_orders[@]}" http://payments/
expect '200 OK' "${as_orders[@]}" http://payments/

step 'The certificate of orders is renewed under traffic'
admin=$(address "['workloads']['shop/orders-v2'][0]['admin']")
serial() { curl --silent "$admin/certs" | grep -A3 cert_chain | awk -F '"' '/serial_number/ && !seen++ { print $4 }'; }
calls=0 first=$(serial)
renewed() { answers '200 OK' "${as_web[@]}" http://orders/ --header "x-tenant: $((++calls))" || fail 'a call'; [ "$(serial)" != "$first" ]; }
repeat renewed && renewed
printf 'serial %s became %s, and all %d calls succeeded\n' "$first" "$(serial)" "$calls"

printf '\nEvery step was right. To go on, with the gateway on port 8080:\n\n  %s dev %s --envoy %s\n' "$bowline" "$shop" "$envoy"
