#!/usr/bin/env bash
# Makes a certificate of each kind in the current directory. Those of servers share server.key.
set -euo pipefail
exec 3>log
trap 'cat log >&2' ERR

# authority FILE NAME
authority() {
  openssl req -new -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -days 2 \
    -subj "/CN=$2" -keyout "$1.key" -out "$1.pem" 2>&3
}

# With no extensions, OpenSSL 3.0 makes version 1, as in PostgreSQL's manual.
# issue FILE ISSUER COMMON_NAME EXTENSIONS [KEY] [DAYS]
issue() {
  local options=(-days "${6:-2}")
  echo "$4" >extensions
  [ -z "$4" ] || options+=(-extfile extensions)
  openssl req -new -key "${5:-server}.key" -subj "/CN=$3" 2>&3 |
    openssl x509 -req -CA "$2.pem" -CAkey "$2.key" -set_serial $RANDOM "${options[@]}" -out "$1.pem" 2>&3
}

authority root root
authority other other
authority impostor root
authority middle middle
authority another-server another-server
openssl req -new -x509 -nodes -days 2 -subj /CN=localhost -keyout server.key -out self-signed.pem 2>&3
openssl pkey -in server.key -aes256 -passout pass:hunter2 -out locked.key
chmod 600 ./*.key

issue usual root server subjectAltName=DNS:localhost
issue address root server subjectAltName=IP:127.0.0.1
issue common-name root localhost basicConstraints=CA:FALSE
issue other-name root localhost subjectAltName=DNS:elsewhere
issue expired root server subjectAltName=DNS:localhost server -1
issue for-clients root localhost extendedKeyUsage=clientAuth
issue certified root certified ''
issue version-1 root localhost ''
issue version-1-expired root localhost '' server -1
issue middle root middle basicConstraints=critical,CA:TRUE middle
issue version-1-chain middle localhost ''
cat middle.pem >>version-1-chain.pem
issue another-server root another-server basicConstraints=CA:FALSE another-server
issue version-1-by-a-server another-server localhost ''
cat another-server.pem >>version-1-by-a-server.pem
