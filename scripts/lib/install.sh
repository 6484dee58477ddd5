# shellcheck shell=bash
# Installs what the scripts need. On Debian and Ubuntu it uses apt; elsewhere it says what is missing.

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${FERRYBOX_TEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ferrybox}
PATH=$PATH:/usr/sbin:/sbin

die() {
  echo "$*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# apt_install PACKAGE...
apt_install() {
  command -v apt-get >/dev/null || die "Please install: $* (these are Debian's names)."
  [ "$(id -u)" = 0 ] || command -v sudo >/dev/null || die "Please have root run: apt-get install $*"
  echo "Installing $*" >&2
  (
    # Debian starts a server as it installs it, unless this file says no.
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
      trap 'as_root rm -f $policy' EXIT
      printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin $policy
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@" >/dev/null
  ) >&2
}

# need COMMAND PACKAGE...
need() {
  command -v "$1" >/dev/null || apt_install "${@:2}"
}

# What building with every feature takes: libpq and libmariadb for sync Diesel, and the rest for librdkafka.
need_build_tools() {
  need make make
  need c++ g++
  need pkg-config pkg-config
  pkg-config --exists libpq || apt_install libpq-dev
  pkg-config --exists mysqlclient || apt_install libmariadb-dev libmariadb-dev-compat
  pkg-config --exists openssl || apt_install libssl-dev
  pkg-config --exists zlib || apt_install zlib1g-dev
}

# Prints a directory under the cache that is named for FILE's contents, built once by COMMAND DIR.
# cached NAME FILE COMMAND...
cached() {
  local directory
  directory=$cache/$1-$(cksum <"$2" | cut -d' ' -f1)
  if [ ! -e "$directory/complete" ]; then
    rm -rf "$directory"
    mkdir -p "$directory"
    "${@:3}" "$directory" >&2 || die "Could not install $1."
    touch "$directory/complete"
  fi
  echo "$directory"
}

fetch_jars() {
  need mvn maven
  mvn -q -B -f "$1" -DoutputDirectory="$2" \
    org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies
}

# Prints a directory with the jars that POM names.
# jars NAME POM
jars() {
  need java default-jdk-headless
  cached "$1" "$2" fetch_jars "$2"
}

make_python_environment() {
  need python3 python3
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  python3 -m venv "$1" && "$1/bin/pip" install -q --disable-pip-version-check -r "$scripts/requirements.txt"
}

# Prints a virtual environment with the other brokers' clients, a current NATS server and ruff.
python_environment() {
  cached python "$scripts/requirements.txt" make_python_environment
}

install_node_modules() {
  cp "$scripts/package.json" "$1" && (cd "$1" && npm install --silent --no-audit --no-fund --ignore-scripts)
}

# Prints a node_modules directory with the browser driver, the AsyncAPI parser, eslint and rhea.
node_modules() {
  need npm npm
  echo "$(cached node "$scripts/package.json" install_node_modules)/node_modules"
}
