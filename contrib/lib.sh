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

need_rust_target() {
  [[ ! -d $(rustc --print target-libdir --target "$1") ]] || return 0
  if ! rustup target add "$1"; then
    echo "Rust has no standard library for $1, and rustup cannot add it." >&2
    return 1
  fi
}

need_mingw() {
  need x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32
}

need_cargo_deb() {
  local root
  root=$(target_dir)/package-tools
  PATH=$PATH:$root/bin
  if ! command -v cargo-deb >/dev/null; then
    say "Building cargo-deb, inside $root"
    cargo install --locked --debug --root "$root" --version '^3' cargo-deb
  fi
}

# Installs these packages from PyPI inside the target directory, and puts their programs on the PATH.
need_python_tools() {
  local venv
  venv=$(target_dir)/release-tools/python
  if [[ ! -x $venv/bin/pip ]]; then
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv
    python3 -m venv --clear "$venv"
  fi
  "$venv/bin/pip" install --quiet --disable-pip-version-check "$@"
  PATH=$venv/bin:$PATH
}

# Starts a throwaway sshd on loopback, and sets sshd_pid and port. DIR gets its files, among them the user's key, and is
# the home of its sessions, which have BIN on their PATH. Further arguments are lines for its configuration.
start_sshd() {
  local dir=$1 bin=$2
  touch "$dir/host_config"
  ssh-keygen -q -t ed25519 -N '' -f "$dir/host_key"
  ssh-keygen -q -t ed25519 -N '' -f "$dir/key"
  for _ in {1..10}; do
    port=$((20000 + RANDOM % 10000))
    printf '%s\n' "ListenAddress 127.0.0.1:$port" "HostKey \"$dir/host_key\"" "AuthorizedKeysFile \"$dir/key.pub\"" \
      "PidFile \"$dir/sshd.pid\"" 'StrictModes no' 'AuthenticationMethods publickey' \
      "SetEnv \"PATH=$bin:$PATH\" \"HOME=$dir\" \"LFS_HOST_CONFIG=$dir/host_config\"" "${@:3}" >"$dir/sshd_config"
    "$(command -v sshd)" -D -e -f "$dir/sshd_config" 2>"$dir/sshd.log" &
    sshd_pid=$!
    while kill -0 "$sshd_pid" 2>/dev/null; do
      [[ ! -s $dir/sshd.pid ]] || return 0
      sleep 0.1
    done
  done
  cat "$dir/sshd.log" >&2
  return 1
}

# Prints the path of an archive that contrib/release makes, given what comes before and after the version in its name.
released() {
  echo "$(target_dir)/dist/$1-$(version)-$2"
}

version() {
  cargo pkgid | sed 's/.*[#@]//'
}
