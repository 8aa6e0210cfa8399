#!/usr/bin/env bash
# Installs what a build of reknit lacks on this machine, and says so: a C compiler, ALSA's headers
# on Linux, and Rust.
set -euo pipefail

as_root() {
  if [[ $EUID == 0 ]]; then "$@"; else sudo "$@"; fi
}

has_system_parts() {
  command -v cc >/dev/null && { [[ $(uname -s) != Linux ]] || pkg-config --exists alsa 2>/dev/null; }
}

if ! has_system_parts; then
  echo "Installing a C compiler, pkg-config and ALSA's headers"
  if command -v apt-get >/dev/null; then
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gcc libc6-dev pkg-config libasound2-dev
  elif command -v dnf >/dev/null; then
    as_root dnf install -y gcc pkgconf-pkg-config alsa-lib-devel
  elif command -v pacman >/dev/null; then
    as_root pacman -S --needed --noconfirm gcc pkgconf alsa-lib
  else
    echo "No known package manager is here: install those yourself (on macOS: xcode-select --install)" >&2
    exit 1
  fi
fi

needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")
found=$(rustc --version 2>/dev/null | cut -d ' ' -f 2) || true
# A distribution's own Rust is often too old. The Makefile prefers rustup's.
if ! command -v cargo >/dev/null || ! printf '%s\n' "$needed" "${found:-0}" | sort -C -t . -k 1,1n -k 2,2n -s; then
  if command -v rustup >/dev/null; then
    echo "reknit needs Rust $needed or later, and rustup gives ${found:-none}: run \`rustup update stable && rustup default stable\`" >&2
    exit 1
  fi
  echo "Installing Rust into ~/.cargo with rustup${found:+, since $found is older than $needed}"
  curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | RUSTUP_INIT_SKIP_PATH_CHECK=yes sh -s -- -y --no-modify-path
fi
