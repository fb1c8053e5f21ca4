# keygate and a persistent Redis in front of an app that echoes its requests:
#
#   export KEYGATE_OPERATOR_TOKEN=$(openssl rand -hex 32) REDIS_PASSWORD=$(openssl rand -hex 32)
#   docker compose -f deploy/compose.yaml up --build
name: keygate

services:
  keygate:
    build: ..
    environment:
      KEYGATE_UPSTREAM: http://app:80
      KEYGATE_STORE: redis://redis:6379
      KEYGATE_STORE_PASSWORD: ${REDIS_PASSWORD:?choose a password for Redis}
      KEYGATE_OPERATOR_TOKEN: ${KEYGATE_OPERATOR_TOKEN:?choose a token of 16 characters or more}
    # Widen 8080 to serve other machines. Keep the other two private.
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
      - 127.0.0.1:8082:8082
    depends_on: [app, redis]
    # The image has no HTTP client.
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - >-
          exec 3<>/dev/tcp/127.0.0.1/8082 &&
          printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 &&
          head -n 1 <&3 | grep -q ' 200 '
      interval: 5s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than timeouts.drain_delay and timeouts.drain together.
    stop_grace_period: 30s
    restart: unless-stopped

  # Put your service here. It publishes no port, so that callers cannot go around keygate.
  app:
    image: docker.io/traefik/whoami:v1.11

  redis:
    image: docker.io/library/redis:7-alpine
    # Every write is synced, so that a crash cannot undo a revocation.
    command: [redis-server, --requirepass, "${REDIS_PASSWORD}", --appendonly, "yes", --appendfsync, always]
    volumes: ["redis:/data"]
    restart: unless-stopped

volumes:
  redis: {}
