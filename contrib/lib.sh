# shellcheck shell=bash
# What the scripts beside this file share. Sourcing it moves to the top of the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:/usr/sbin:/sbin

say() { printf '\n== %s\n' "$*"; }

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

target_dir() {
  cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/'
}

# Installs the missing ones of these Debian packages. COMMAND:PACKAGE is also content with a command.
need() {
  local item missing=()
  for item; do
    [[ $item == *:* ]] && command -v "${item%%:*}" >/dev/null && continue
    [[ $(dpkg-query -W -f '${db:Status-Status}' "${item#*:}" 2>/dev/null) == installed ]] || missing+=("${item#*:}")
  done
  ((${#missing[@]})) || return 0
  if ! command -v apt-get >/dev/null; then
    echo "Please install these first: ${missing[*]}" >&2
    return 1
  fi
  say "Installing ${missing[*]} with apt-get$( ((EUID == 0)) || echo ', through sudo')"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# What building, and a push through sshd, need.
need_basics() {
  need cc:gcc libc6-dev git:git git-lfs:git-lfs ssh:openssh-client sshd:openssh-server
  # An sshd started by root wants this directory, which only the system's own service makes.
  ((EUID != 0)) || mkdir -p /run/sshd
}
