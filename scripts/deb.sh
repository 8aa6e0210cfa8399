#!/usr/bin/env bash
# `make deb`: writes Debian packages to target/debian, of this machine's release build ($REKNIT) and
# of each ARM build that `make cross` has left.
#
# It uses dpkg-deb, which every Debian has. cargo-deb would take minutes to compile, on a Raspberry
# Pi above all, and the manual pages and completions would still need a script.
set -euo pipefail
source "$(dirname "$0")/cross/targets.sh"
cd "$project"
umask 022

command -v dpkg-deb >/dev/null || fail "dpkg-deb is missing: packages are made on Debian or a system like it"
out=target/debian
maintainer="${DEBFULLNAME:-$(id -un)} <${DEBEMAIL:-$(id -un)@localhost}>"

# The packages that hold the libraries which a program links.
libraries() {
  local library glibc
  glibc=$(readelf --version-info "$1" | grep -o 'GLIBC_[0-9.]\+' | sort -V | tail -n 1)
  for library in $(readelf --dynamic "$1" | sed -n 's/.*(NEEDED).*\[\(.*\)\]/\1/p'); do
    case $library in
      libc.so.* | libm.so.* | libdl.so.* | libpthread.so.* | librt.so.* | ld-linux*) echo "libc6 (>= ${glibc#GLIBC_})" ;;
      libgcc_s.so.1) echo libgcc-s1 ;;
      # Debian 13 and Ubuntu 24.04 have renamed it, and on armhf the old name is gone.
      libasound.so.2) echo 'libasound2t64 | libasound2' ;;
      *) fail "which package holds $library? Add it to this script" ;;
    esac
  done | sort -u | paste -s -d , | sed 's/,/, /g'
}

copyright() {
  echo "reknit is under the MIT licence below or, at your choice, /usr/share/common-licenses/Apache-2.0."
  echo
  cat LICENSE-MIT
  printf '\nThe program includes these Rust crates, whose sources are published under these names:\n\n'
  cargo tree --quiet --locked --edges normal,no-proc-macro --target "$1" --prefix none --format '{p}: {l}' |
    sed '1d; s/ (\*)$//' | sort -u
}

# package ARCHITECTURE TRIPLE STRIP PROGRAM [EMULATOR...]
package() {
  local tree=$out/$1 reknit=("${@:5}" "$4") version depends size
  local share=$tree/usr/share
  version=$("${reknit[@]}" --version | cut -d ' ' -f 2 | tr - '~')
  depends=$(libraries "$4")
  rm -rf "$tree"
  mkdir -p "$tree/DEBIAN" "$share"/{man/man1,doc/reknit,bash-completion/completions} \
    "$share"/{zsh/vendor-completions,fish/vendor_completions.d}

  install -D --strip --strip-program="$3" "$4" "$tree/usr/bin/reknit"
  install -D -m 644 -t "$tree/usr/lib/systemd/system" packaging/reknit.service
  install -D -m 644 -t "$tree/usr/lib/udev/rules.d" packaging/60-reknit.rules
  "${reknit[@]}" man --out-dir "$share/man/man1"
  gzip -9n "$share"/man/man1/*
  "${reknit[@]}" completions bash >"$share/bash-completion/completions/reknit"
  "${reknit[@]}" completions zsh >"$share/zsh/vendor-completions/_reknit"
  "${reknit[@]}" completions fish >"$share/fish/vendor_completions.d/reknit.fish"
  cp -r --no-preserve=mode README.md docs "$share/doc/reknit"
  copyright "$2" >"$share/doc/reknit/copyright"

  size=$(du -sk --apparent-size "$tree/usr" | cut -f 1)
  install -t "$tree/DEBIAN" packaging/debian/{postinst,prerm,postrm}
  # It refuses ARMv6, where a build made on such a machine does run.
  [[ $2 != armv7-* ]] || install -t "$tree/DEBIAN" packaging/debian/preinst
  sed -e "s|@VERSION@|$version|; s|@ARCHITECTURE@|$1|; s|@MAINTAINER@|${maintainer//&/\\&}|" \
    -e "s|@SIZE@|$size|; s#@LIBRARIES@#$depends#" packaging/debian/control >"$tree/DEBIAN/control"
  (cd "$tree" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
  dpkg-deb --root-owner-group -Zxz --build "$tree" "$out/reknit_${version}_$1.deb"
  rm -r "$tree"
}

# An earlier run's packages would pass for this one's.
rm -f "$out"/reknit_*.deb
native=${REKNIT:-${CARGO_TARGET_DIR:-target}/release/reknit}
package "$(dpkg --print-architecture)" "$(rustc -vV | sed -n 's/^host: //p')" strip "$native"
for target in armhf arm64; do
  describe "$target"
  if [[ ! -e $program ]]; then
    [[ $(uname -m) != x86_64 ]] || echo "There is no package for $target until \`make cross\` has built for it."
  elif changed=$(changed_source); then
    echo "There is no package for $target until \`make cross\` has built for it again: $changed has changed."
  else
    package "$target" "$triple" "$gnu-strip" "$program" scripts/cross/emulate "$target"
  fi
done
