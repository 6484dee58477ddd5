# shellcheck shell=bash
# MariaDB, or the server that FERRYBOX_TEST_PROGRAMS_MYSQL names. servers.sh says how such a file is used.
# shellcheck disable=SC2154

has_greeting() {
  (exec 3<>"/dev/tcp/127.0.0.1/$1" && read -r -t 5 -N 1 -u 3) 2>/dev/null
}

start_mysql() {
  local program=${FERRYBOX_TEST_PROGRAMS_MYSQL:-} dir=$state/mysql options own=()
  if [ -z "$program" ]; then
    need mariadbd mariadb-server-core mariadb-client-core
    program=$(command -v mariadbd)
  fi
  # A server that starts deletes every temporary table in its `tmpdir`, another's too.
  options=(--no-defaults --basedir="${program%/*/*}" --datadir="$dir/data" --tmpdir="$dir" --user="$(id -un)")
  [[ $program == */mariadbd ]] || own=(--mysqlx=OFF --secure-file-priv=NULL)
  if [ ! -e "$dir/set-up.sql" ]; then
    rm -rf "$dir" && mkdir -p "$dir"
    case $program in
      */mariadbd) "${program%/*/*}/bin/mariadb-install-db" "${options[@]}" --force --skip-test-db --innodb-log-file-size=512M ;;
      *) "$program" "${options[@]}" "${own[@]}" --initialize-insecure ;;
    esac >>"$state/mysql.log" 2>&1 || die "$(tail "$state/mysql.log")"
    cat >"$dir/set-up.sql" <<SQL
create database if not exists test;
create user if not exists $user identified by '$password';
grant all on *.* to $user with grant option;
SQL
  fi
  [[ $program == */mariadbd ]] && own+=(--innodb-log-file-size=512M)
  # shellcheck disable=SC2086
  launch mysql KILL "$program" "${options[@]}" "${own[@]}" --init-file="$dir/set-up.sql" \
    --port="$(port mysql)" --bind-address=127.0.0.1 --socket="$dir/socket" --skip-name-resolve \
    --max-connections=600 --innodb-buffer-pool-size=512M --ssl-ca="$state/certs/ca.pem" \
    --ssl-cert="$state/certs/server.pem" --ssl-key="$state/certs/server.key" ${FERRYBOX_TEST_MYSQL_OPTIONS:-}
  await mysql has_greeting "$(port mysql)"
}

env_mysql() {
  echo "MYSQL_URL mysql://$user:$password@127.0.0.1:$(port mysql)/test"
}
