#!/bin/bash
# Usage: boot.sh NAME SHARED CGROUP, as the first process of new namespaces.
# Boots systemd on a throwaway copy of this machine's files, with no service but the journal.
# SHARED appears as /srv/handover. Nothing that happens in there changes the real machine.
set -euo pipefail
name=$1 shared=$2 cgroup=$3

echo 0 >"$cgroup/cgroup.procs"
echo "$name" >/proc/sys/kernel/hostname

scratch=$shared/.scratch root=$shared/.scratch/root
mount -t tmpfs scratch "$scratch"
mkdir "$scratch"/{upper,work,root}
mount -t overlay root -o "lowerdir=/,upperdir=$scratch/upper,workdir=$scratch/work" "$root"
cd "$root"

mkdir -p srv/handover
mount --bind "$shared" srv/handover
mount -t proc proc proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro sysfs sys
mount -t bpf -o mode=700 bpf sys/fs/bpf
for directory in dev run; do mount -t tmpfs -o mode=755 tmpfs $directory; done
mount -t tmpfs tmpfs tmp
mkdir dev/{net,pts}
for device in null zero full random urandom tty net/tun; do cp -a /dev/$device dev/$device; done
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx

rm -rf etc/systemd/system/* lib/systemd/system/*.target.wants lib/systemd/system-generators \
    etc/tutti var/lib/tutti var/lib/apt/lists/* var/lib/man-db/auto-update usr/sbin/policy-rc.d \
    etc/apt/apt.conf.d etc/fstab etc/hostname etc/hosts etc/resolv.conf
mkdir etc/apt/apt.conf.d
echo "127.0.0.1 localhost $name" >etc/hosts
systemd-id128 new >etc/machine-id

mkdir .old
pivot_root . .old
umount --lazy .old
exec unshare --cgroup setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-sys_boot \
    sh -c 'mount -t cgroup2 cgroup2 /sys/fs/cgroup && mount --make-rshared / &&
           exec env -i container=tutti-test /lib/systemd/systemd --unit=systemd-journald.service'
