#!/bin/bash
# Usage: install-packages.sh JOB...
# Installs what packages.txt lists for those jobs and is missing. The testbed runs its own BIRD,
# Open vSwitch, nginx and so on, so the system services of new packages stay stopped and disabled.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

missing=()
while read -r job packages; do
    [[ " $* " == *" $job "* ]] || continue
    for package in $packages; do
        status=$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) || true
        [[ $status == installed* ]] || missing+=("$package")
    done
done < <(grep '^[a-z]' "$(dirname "$0")/packages.txt")
[[ ${#missing[@]} -gt 0 ]] || exit 0

if [[ $EUID -ne 0 ]]; then
    echo "These packages are missing, and installing them needs root: ${missing[*]}" >&2
    exit 1
fi

# A package asks this program before it starts a service. The machine's own policy, if any, stands.
policy=/usr/sbin/policy-rc.d
if [[ ! -e $policy ]]; then
    trap 'rm -f $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
fi

echo "Installing ${missing[*]}" >&2
export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
apt-get update -qq
apt-get install -qq --no-install-recommends --no-remove "${missing[@]}"

declare -A services=(
    [bird2]=bird [etcd-server]=etcd [haproxy]=haproxy [memcached]=memcached [nginx-light]=nginx
    [openvswitch-switch]=openvswitch-switch [prometheus]=prometheus
)
for package in "${missing[@]}"; do
    service=${services[$package]:-}
    if [[ $service ]] && command -v systemctl >/dev/null && ! pidof -q "$service"; then
        systemctl --quiet disable "$service"
    fi
done
