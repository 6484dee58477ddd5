# shellcheck shell=bash
# How each server is configured and started. For each there is start_NAME, and env_NAME, which
# prints its variables. scripts/services supplies $state, $nodes and the helpers.
# shellcheck disable=SC2154

readonly user=ferrybox password=ferrybox-secret

# A private authority, with one certificate for the servers and one for clients.
make_certificates() {
  local certs=$state/certs name
  [ -e "$certs/client.pem" ] && return
  need openssl openssl
  mkdir -p "$certs"
  local new=(openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 30 -x509)
  "${new[@]}" -subj /CN=ferrybox-test-ca -keyout "$certs/ca.key" -out "$certs/ca.pem" 2>/dev/null
  "${new[@]}" -subj /CN=another-ca -keyout "$certs/other-ca.key" -out "$certs/other-ca.pem" 2>/dev/null
  for name in server client; do
    "${new[@]}" -subj "/CN=$user-$name" -CA "$certs/ca.pem" -CAkey "$certs/ca.key" \
      -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost \
      -keyout "$certs/$name.key" -out "$certs/$name.pem" 2>/dev/null
  done
}

# PostgreSQL and PgBouncer refuse to run as root. Hands DIRECTORY over, and sets $unprivileged to
# the prefix that runs a command as its owner.
drop_root() {
  unprivileged=(env)
  [ "$(id -u)" = 0 ] || return 0
  chmod a+x "$state"
  # Only the top: a server that is running may delete files further down meanwhile.
  find "$1" -maxdepth 1 -exec chown nobody {} +
  unprivileged=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups)
}

postgres_bin() {
  local found
  [ -z "${FERRYBOX_TEST_PROGRAMS_POSTGRES:-}" ] || { echo "$FERRYBOX_TEST_PROGRAMS_POSTGRES" && return; }
  found=$({ command -v initdb || printf '%s\n' /usr/lib/postgresql/*/bin/initdb; } | sort -V | tail -n 1)
  [ -x "$found" ] && dirname "$(realpath "$found")"
}

start_postgres() {
  postgres_bin >/dev/null || apt_install postgresql
  local bin dir=$state/postgres
  bin=$(postgres_bin)
  if [ ! -e "$(data_of postgres)/PG_VERSION" ]; then
    mkdir -p "$dir"
    cp "$state"/certs/{ca.pem,server.pem,server.key} "$dir"
    cat >"$dir/hba.conf" <<CONFIG
hostssl all $user-client 127.0.0.1/32 cert
host all $user 127.0.0.1/32 scram-sha-256
host all postgres 127.0.0.1/32 trust
host replication postgres 127.0.0.1/32 trust
CONFIG
    drop_root "$dir"
    (cd "$dir" && "${unprivileged[@]}" "$bin/initdb" -N -D data -U postgres -A trust -E UTF8 --locale C >/dev/null)
  fi
  run_postgres postgres
}

# Prints the data directory of postgres or standby. They change places in a failover.
data_of() {
  cat "$state/postgres/$1.place" 2>/dev/null || echo "$state/postgres/data"
}

# run_postgres NAME
run_postgres() {
  local bin dir=$state/postgres
  bin=$(postgres_bin)
  drop_root "$dir"
  launch "$1" QUIT "${unprivileged[@]}" "$bin/postgres" -D "$(data_of "$1")" -p "$(port "$1")" \
    -c listen_addresses=127.0.0.1 -c unix_socket_directories="${FERRYBOX_TEST_SOCKETS:+$dir}" -c hba_file="$dir/hba.conf" \
    -c max_connections=600 -c shared_buffers=512MB -c max_wal_size=4GB -c wal_level=logical \
    -c max_prepared_transactions="${FERRYBOX_TEST_PREPARED:-0}" \
    -c shared_preload_libraries=pg_stat_statements -c ssl=on -c ssl_ca_file="$dir/ca.pem" \
    -c ssl_cert_file="$dir/server.pem" -c ssl_key_file="$dir/server.key"
  await "$1" "$bin/pg_isready" -q -h 127.0.0.1 -p "$(port "$1")" -U postgres
}

# run_sql NAME STATEMENT...
run_sql() {
  local statement
  for statement in "${@:2}"; do
    "$(postgres_bin)/psql" -XAtq -h 127.0.0.1 -p "$(port "$1")" -U postgres -c "$statement"
  done
}

has_synchronous_standby() {
  [ "$(run_sql postgres "select sync_state from pg_stat_replication where state = 'streaming'")" = sync ]
}

# Starts a copy of postgres. It is synchronous, or else it gets nothing more from now on.
# make_standby synchronous|lagging
make_standby() {
  local data
  crash standby
  data=$(mktemp -u "$state/postgres/data.XXXXXX")
  echo "$data" >"$state/postgres/standby.place"
  drop_root "$state/postgres"
  (cd / && "${unprivileged[@]}" "$(postgres_bin)/pg_basebackup" -h 127.0.0.1 -p "$(port postgres)" \
    -U postgres -D "$data" --checkpoint fast --no-sync --no-manifest --write-recovery-conf)
  run_postgres standby
  run_sql postgres "alter system set synchronous_standby_names = '*'" 'select pg_reload_conf()' >/dev/null
  await standby has_synchronous_standby
  # A commit that waits for the standby shows that it has all the earlier ones.
  run_sql postgres "select pg_logical_emit_message(true, 'caught', 'up')" >/dev/null
  [ "$1" = lagging ] || return 0
  run_sql postgres 'alter system reset synchronous_standby_names' 'select pg_reload_conf()' >/dev/null
  run_sql standby "alter system set primary_conninfo = ''" 'select pg_reload_conf()' >/dev/null
  await standby has_no_receiver
}

has_no_receiver() {
  [ -z "$(run_sql standby 'select pid from pg_stat_wal_receiver')" ]
}

# Kills postgres, and has the standby take its name. It keeps its own port.
promote_standby() {
  is_running standby || die "There is no standby."
  crash postgres
  rm -rf "$(data_of postgres)"
  run_sql standby 'select pg_promote(wait_seconds => 300)' >/dev/null
  mv "$state/postgres/standby.place" "$state/postgres/postgres.place"
  mv "$state/pids/standby" "$state/pids/postgres"
  mv "$state/ports/standby" "$state/ports/postgres"
}

env_postgres() {
  echo "POSTGRES_URL postgres://postgres@127.0.0.1:$(port postgres)/postgres?sslmode=disable"
  echo "POSTGRES_BIN $(postgres_bin)"
  echo "POSTGRES_FILES $state/postgres"
}

pgbouncer_program() {
  echo "${FERRYBOX_TEST_PROGRAMS_PGBOUNCER:-$(command -v pgbouncer)}"
}

pgbouncer_prepares() {
  [ "$("$(pgbouncer_program)" --version | sed -n '1s/.* 1\.\([0-9]*\).*/\1/p')" -ge 21 ]
}

# In transaction mode, in front of this directory's PostgreSQL.
start_pgbouncer() {
  [ -n "${FERRYBOX_TEST_PROGRAMS_PGBOUNCER:-}" ] || need pgbouncer pgbouncer
  local dir=$state/pgbouncer
  mkdir -p "$dir"
  echo '"postgres" ""' >"$dir/users"
  cat >"$dir/pgbouncer.ini" <<CONFIG
[databases]
* = host=127.0.0.1 port=$(port postgres)
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $(port pgbouncer)
unix_socket_dir =
auth_type = trust
auth_file = $dir/users
pool_mode = transaction
server_round_robin = 1
max_client_conn = 1000
default_pool_size = 200
CONFIG
  if pgbouncer_prepares; then
    echo "max_prepared_statements = ${FERRYBOX_TEST_POOLED_STATEMENTS:-200}" >>"$dir/pgbouncer.ini"
  fi
  drop_root "$dir"
  launch pgbouncer KILL "${unprivileged[@]}" "$(pgbouncer_program)" "$dir/pgbouncer.ini"
  await pgbouncer is_listening "$(port pgbouncer)"
}

env_pgbouncer() {
  echo "PGBOUNCER_PREPARES $(pgbouncer_prepares && echo true || echo false)"
  echo "PGBOUNCER_URL postgres://postgres@127.0.0.1:$(port pgbouncer)/postgres?sslmode=disable"
}

start_amqp() {
  # Debian's command in PATH switches to the system's own account and files.
  local server=/usr/lib/rabbitmq/bin/rabbitmq-server dir=$state/amqp
  local root=${FERRYBOX_TEST_PROGRAMS_RABBITMQ:-} erlang=(env)
  if [ -n "$root" ]; then
    server=$(echo "$root"/usr/lib/rabbitmq/lib/*/sbin/rabbitmq-server)
    erlang=(env PATH="$root/usr/lib/erlang/bin:$PATH")
  fi
  [ -x "$server" ] || need rabbitmq-server rabbitmq-server
  [ -x "$server" ] || server=rabbitmq-server
  mkdir -p "$dir"
  echo '[rabbitmq_auth_mechanism_ssl, rabbitmq_management].' >"$dir/plugins"
  cat >"$dir/rabbitmq.conf" <<CONFIG
listeners.tcp.1 = 127.0.0.1:$(port amqp)
listeners.ssl.1 = 127.0.0.1:$(port amqp-tls)
management.tcp.ip = 127.0.0.1
management.tcp.port = $(port amqp-management)
ssl_options.cacertfile = $state/certs/ca.pem
ssl_options.certfile = $state/certs/server.pem
ssl_options.keyfile = $state/certs/server.key
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
ssl_cert_login_from = common_name
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = EXTERNAL
default_user = $user-client
default_pass = $password
consumer_timeout = ${FERRYBOX_TEST_ACK_TIMEOUT_MS:-1800000}
disk_free_limit.absolute = ${FERRYBOX_TEST_FREE_DISK:-50MB}
max_message_size = 16777216
log.console = true
log.console.level = warning
log.file = false
CONFIG
  launch epmd KILL "${erlang[@]}" epmd -address 127.0.0.1 -port "$(port epmd)"
  await epmd is_listening "$(port epmd)"
  launch amqp KILL "${erlang[@]}" HOME="$dir" ERL_EPMD_PORT="$(port epmd)" ERL_CRASH_DUMP=/dev/null \
    RABBITMQ_NODENAME=ferrybox@localhost RABBITMQ_DIST_PORT="$(port amqp-distribution)" \
    RABBITMQ_CONF_ENV_FILE="$dir/none" RABBITMQ_ADVANCED_CONFIG_FILE="$dir/none.config" \
    RABBITMQ_CONFIG_FILE="$dir/rabbitmq.conf" RABBITMQ_ENABLED_PLUGINS_FILE="$dir/plugins" \
    RABBITMQ_MNESIA_BASE="$dir/data" RABBITMQ_LOG_BASE="$dir" \
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS='-start_epmd false -rabbit channel_tick_interval 1000 -kernel inet_dist_use_interface {127,0,0,1}' \
    "$server"
  await amqp is_listening "$(port amqp-tls)"
  await amqp is_listening "$(port amqp-management)"
}

# RabbitMQ 3.10 saves its list of quorum queues half a second after it changes. Killed before that,
# it comes back with the new queues empty and without a leader for good, which no client can mend.
await_saved_queues() {
  while [ -n "$(find "$state/amqp/data" -name names.dets -newermt '2 seconds ago')" ]; do
    sleep 0.1
  done
}

env_amqp() {
  echo "AMQP_URL amqp://$user-client:$password@127.0.0.1:$(port amqp)"
  echo "AMQP_MANAGEMENT http://127.0.0.1:$(port amqp-management)"
  echo "AMQP_TLS_URL amqps://$user-client:$password@localhost:$(port amqp-tls)"
}

# Prints PREFIX127.0.0.1:PORT for each node, joined by commas. A # in PREFIX is the node's number.
# addresses PORT_NAME PREFIX
addresses() {
  local node
  for node in $(seq "$nodes"); do
    echo "${2//\#/$node}127.0.0.1:$(port "$1.$node")"
  done | paste -sd,
}

start_kafka() {
  local libs node dir plain secured
  libs=$(jars kafka "$scripts/kafka/pom.xml")
  local java=(java -Xmx1g -XX:+UseParallelGC -Dorg.slf4j.simpleLogger.defaultLogLevel=warn -cp "$libs/*")
  for node in $(seq "$nodes"); do
    dir=$state/kafka.$node
    mkdir -p "$dir"
    cat "$state"/certs/server.{key,pem} >"$dir/keystore.pem"
    plain=$(port "kafka.$node")
    secured="SSL://localhost:$(port "kafka-tls.$node"),SASL_SSL://localhost:$(port "kafka-sasl.$node")"
    cat >"$dir/server.properties" <<CONFIG
process.roles=broker,controller
node.id=$node
controller.quorum.voters=$(addresses kafka-controller '#@')
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://127.0.0.1:$plain,$secured,CONTROLLER://127.0.0.1:$(port "kafka-controller.$node")
advertised.listeners=PLAINTEXT://127.0.0.1:${FERRYBOX_TEST_ADVERTISED_PORT:-$plain},$secured
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
log.dirs=$dir/data
offsets.topic.replication.factor=$nodes
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=$nodes
transaction.state.log.min.isr=1
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.session.timeout.ms=4000
broker.heartbeat.interval.ms=500
auto.create.topics.enable=false
ssl.keystore.type=PEM
ssl.keystore.location=$dir/keystore.pem
ssl.truststore.type=PEM
ssl.truststore.location=$state/certs/ca.pem
ssl.client.auth=required
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:CN=$user-client;User:$user
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,OAUTHBEARER
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="$user";
listener.name.sasl_ssl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_$user="$password" user_narrow="$password";
listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
CONFIG
    [ -e "$dir/data/meta.properties" ] ||
      "${java[@]}" -XX:TieredStopAtLevel=1 kafka.tools.StorageTool format --config "$dir/server.properties" \
        --cluster-id ferrybox0test0cluster0 --add-scram "SCRAM-SHA-256=[name=$user,password=$password]" >/dev/null
    launch "kafka.$node" KILL "${java[@]}" kafka.Kafka "$dir/server.properties"
  done
  for node in $(seq "$nodes"); do
    await "kafka.$node" is_listening "$(port "kafka.$node")"
  done
}

env_kafka() {
  echo "KAFKA_URL kafka://$(addresses kafka '')"
  echo "KAFKA_TLS_URL kafkas://localhost:$(port kafka-tls.1)"
  echo "KAFKA_SASL_URL kafkas://$user:$password@localhost:$(port kafka-sasl.1)"
}

# run_nats NAME SERVER NODES
run_nats() {
  local node cluster nodes=$3
  for node in $(seq "$nodes"); do
    cluster=()
    if [ "$nodes" -gt 1 ]; then
      cluster=(--cluster_name ferrybox --cluster "nats://127.0.0.1:$(port "$1-route.$node")")
      cluster+=(--routes "$(addresses "$1-route" nats://)" ${FERRYBOX_TEST_NO_ADVERTISE:+--no_advertise})
    fi
    launch "$1.$node" KILL "$2" -n "node-$node" -a 127.0.0.1 -p "$(port "$1.$node")" -js -sd "$state/$1.$node" "${cluster[@]}"
    await "$1.$node" is_listening "$(port "$1.$node")"
  done
}

start_nats() {
  need nats-server nats-server
  run_nats nats "${FERRYBOX_TEST_NATS_SERVER:-nats-server}" "$nodes"
}

env_nats() {
  echo "NATS_URL nats://$(addresses nats '')"
  echo "NATS_SERVER $(command -v nats-server)"
}

start_nats_current() {
  run_nats nats_current "$(python_environment)/bin/nats-server" 1
}

env_nats_current() {
  echo "NATS_CURRENT_URL nats://127.0.0.1:$(port nats_current.1)"
}

# Not Azure's, but the stand-in in tests/servicebus.
start_servicebus() {
  local modules
  modules=$(node_modules)
  launch servicebus KILL env NODE_PATH="$modules" node "$scripts/../tests/servicebus/server.cjs" \
    "$state/servicebus.journal" "$state/certs" \
    "$(port servicebus)" "$(port servicebus-tls)" "$(port servicebus-http)" "$(port servicebus-https)"
  await servicebus is_listening "$(port servicebus-https)"
}

env_servicebus() {
  local login=manage:ferrybox+secret/key=
  echo "SERVICEBUS_URL sb://$login@127.0.0.1:$(port servicebus)?emulator=true&management_port=$(port servicebus-http)"
  echo "SERVICEBUS_TLS_URL sb://$login@localhost:$(port servicebus-tls)?management_port=$(port servicebus-https)"
}

# Not a server: the other clients, the browser and the AsyncAPI parser that some tests run.
start_tools() {
  command -v chromium-browser >/dev/null || command -v google-chrome >/dev/null || need chromium chromium
  env_tools >/dev/null
}

env_tools() {
  local python modules
  python=$(python_environment) modules=$(node_modules)
  echo "PYTHON $python/bin/python"
  echo "NODE_MODULES $modules"
  echo "BROWSER $(command -v chromium || command -v google-chrome || command -v chromium-browser)"
}
