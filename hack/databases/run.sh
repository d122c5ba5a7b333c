#!/usr/bin/env bash
# Tests the rotation of passwords on PostgreSQL, MySQL and MariaDB servers that the tests start on
# loopback. It needs micromamba, and Debian's postgresql, mariadb-server-core, mariadb-client-core,
# python3-psycopg2 and openssl. Arguments go to the test binary.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"

POSTGRESQL_BIN=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -1 | xargs dirname)
for program in "$POSTGRESQL_BIN/initdb" /usr/sbin/mariadbd; do
  [ -x "$program" ] || fail "$program is missing; install the packages that $0 names"
done
MYSQL_BIN=$(conda mysql-server=8)
export POSTGRESQL_BIN MYSQL_BIN
# PostgreSQL takes longest, and must not wait for its turn.
RUST_TEST_THREADS=3 cargo test --workspace --test it -- --ignored secrets::databases:: "$@"
