# shellcheck shell=bash disable=SC2034
# The systems that reknit is cross-built for, and where their files go. Other scripts source this.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cross=$project/target/cross
all_targets=(armhf arm64 windows)

fail() {
  echo "${0##*/}: $1" >&2
  exit 1
}

# Sets the variables that describe a target. An ARM target's name is its Debian architecture.
describe() {
  case $1 in
    armhf) triple=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf qemu=(qemu-arm -cpu cortex-a7) ;;
    arm64) triple=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu qemu=(qemu-aarch64 -cpu cortex-a53) ;;
    windows) triple=x86_64-pc-windows-gnu gnu=x86_64-w64-mingw32 qemu=() ;;
    *) fail "there is no target '$1': choose from ${all_targets[*]}" ;;
  esac
  root=$cross/$1/root
  program=$cross/$1/reknit
  [[ $1 != windows ]] || program+=.exe
}

# Names a source file that is newer than the described target's program, or fails.
changed_source() {
  (cd "$project" && find src Cargo.toml Cargo.lock -type f -newer "$program" -print -quit) | grep .
}

# Starts the calling script again, with these arguments, where it has only loopback and its own mounts.
isolate() {
  [[ ${REKNIT_ISOLATED:-} ]] || REKNIT_ISOLATED=1 exec unshare --map-root-user --net --mount "$0" "$@"
  PATH=$PATH:/usr/sbin ip link set lo up
}

export WINEPREFIX=$cross/windows/wine WINEDEBUG=-all,err+module
# Without these Wine offers to fetch .NET and a browser, and adds to the user's menus.
export WINEDLLOVERRIDES='mscoree,mshtml,winemenubuilder.exe='
