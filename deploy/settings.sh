# shellcheck shell=bash
# What the scripts share. RESTRIPE_ENV_FILE names the settings of another cluster than the one in deploy/.env.

deploy=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
env_file=${RESTRIPE_ENV_FILE:-$deploy/.env}

fail() {
  echo "error: $1" >&2
  exit "${2:-1}"
}

# The folder of the newest server that Debian's packages have installed.
postgres_home() {
  local server
  server=$(printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort -V | tail -n 1)
  [[ -x $server ]] || fail "--postgres needs Debian's server. Install postgresql"
  echo "${server%/bin/postgres}"
}

load_settings() {
  [[ -f $env_file ]] || fail "there is no cluster yet. Run deploy/up"
  set -a
  # shellcheck source=/dev/null
  source "$env_file"
  export KEYS_OUTSIDE=${RESTRIPE_ENCRYPTION_KEY_FILE:-/dev/null} KEYS_INSIDE=${RESTRIPE_ENCRYPTION_KEY_FILE:+/keys}
  set +a
  # Docker would make a folder in the place of a file that is missing.
  [[ $KEYS_OUTSIDE == /* && -r $KEYS_OUTSIDE ]] || fail "RESTRIPE_ENCRYPTION_KEY_FILE must be the full path of a file"
}

compose() {
  local program=(docker-compose)
  if docker compose version >/dev/null 2>&1; then program=(docker compose); fi
  (cd "$deploy" && "${program[@]}" "$@")
}
