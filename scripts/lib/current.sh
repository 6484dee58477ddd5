# shellcheck shell=bash
# Newer servers than this system has: Debian's packages, unpacked into a directory of their own and
# pointed at their own libraries. Nothing is installed. install.sh supplies the helpers.

# Not in the home directory, which the account that PostgreSQL runs as may be unable to enter.
current=${FERRYBOX_TEST_CURRENT_CACHE:-/var/tmp/ferrybox-current-$(id -u)}

# unpack_debian SUITE ROOT PACKAGE...
unpack_debian() {
  local apt=$2.apt mirror package
  need apt-get apt
  need patchelf patchelf
  # shellcheck disable=SC2016
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
  [ -n "$mirror" ] || die "The current servers need Debian, with its package lists: run apt-get update."
  rm -rf "$2" "$apt" && mkdir -p "$2" "$apt"/{lists/partial,archives/partial}
  : >"$apt/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$apt/sources.list"
  local private=(-qq -o Dir::Etc::SourceList="$apt/sources.list" -o Dir::Etc::SourceParts=- -o Dir::Cache="$apt"
    -o Dir::State::Lists="$apt/lists" -o Dir::State::status="$apt/status" -o Debug::NoLocking=1)
  apt-get "${private[@]}" update
  apt-get "${private[@]}" install --download-only --no-install-recommends -y "${@:3}"
  for package in "$apt"/archives/*.deb; do
    dpkg -x "$package" "$2"
  done
  rm -rf "$apt"
}

# use_own_libraries ROOT DIRECTORY...
use_own_libraries() {
  local libraries loader program
  libraries=$(dirname "$(find "$1/usr/lib" -name libc.so.6)")
  loader=$(find "$libraries" -maxdepth 1 -name 'ld-linux*')
  find "${@:2}" -type f -perm -u+x | while read -r program; do
    if patchelf --print-interpreter "$program" >/dev/null 2>&1; then
      patchelf --force-rpath --set-rpath "$libraries" "$program"
      patchelf --set-interpreter "$loader" "$program"
    fi
  done
}

# Prints the root under which a suite's packages are.
# debian_root SUITE PACKAGE...
debian_root() {
  local root programs
  root=$current/$1-$(cksum <<<"$*" | cut -d' ' -f1)
  [ -d "$current" ] || mkdir -m 755 "$current"
  [ -O "$current" ] || die "$current belongs to someone else."
  if [ ! -e "$root/complete" ]; then
    echo "Unpacking ${*:2} from Debian $1" >&2
    unpack_debian "$1" "$root" "${@:2}" >&2
    mapfile -t programs < <(find "$root"/usr/lib/{postgresql,erlang} "$root"/usr/sbin/{pgbouncer,mariadbd,mysqld} "$root"/usr/bin/my_print_defaults \
      -maxdepth 0 2>/dev/null)
    use_own_libraries "$root" "${programs[@]}"
    [ ! -e "$root/usr/lib/erlang/bin/erl" ] || sed -i "s|ROOTDIR=/usr|ROOTDIR=$root/usr|" "$root/usr/lib/erlang/bin/erl"
    touch "$root/complete"
  fi
  echo "$root"
}

# Exports the variables with which scripts/services starts PostgreSQL VERSION, PgBouncer, MariaDB 11
# and RabbitMQ 4.
# use_current_servers 17|18
use_current_servers() {
  local stable postgres
  stable=$(debian_root trixie postgresql-17 pgbouncer rabbitmq-server mariadb-server-core mariadb-client-core)
  case $1 in
    17) postgres=$stable ;;
    18) postgres=$(debian_root forky postgresql-18) ;;
    *) die "The current versions of PostgreSQL are 17 and 18." ;;
  esac
  export FERRYBOX_TEST_PROGRAMS_POSTGRES=$postgres/usr/lib/postgresql/$1/bin
  export FERRYBOX_TEST_PROGRAMS_PGBOUNCER=$stable/usr/sbin/pgbouncer
  export FERRYBOX_TEST_PROGRAMS_RABBITMQ=$stable
  export FERRYBOX_TEST_PROGRAMS_MYSQL=$stable/usr/sbin/mariadbd
}

# Has scripts/services start Oracle's MySQL in place of MariaDB.
use_oracles_mysql() {
  local root
  root=$(debian_root sid mysql-server-core)
  export FERRYBOX_TEST_PROGRAMS_MYSQL=$root/usr/sbin/mysqld
}
