# The example service behind nginx, with all of edgealloc, on one machine. See docs/containers.md.
#
# Back up. Under Kubernetes, give the same command to kubectl exec.
#   docker compose exec -T daemon-0 sh -c 'edgealloc backup /tmp/state >&2 && cat /tmp/state' > state.backup
# Restore, with both daemons stopped. The state that this replaces is lost with the container, so back that up first.
# Under Kubernetes, scale the daemons to 0, forward the database's port, and run edgealloc restore with --state.
#   docker compose run --rm --no-deps -T -w /tmp daemon-0 sh -c 'cat > state && edgealloc restore state' < state.backup
# Have Prometheus scrape each daemon on port 8383 and each gateway on 8484, with DAEMON_TOKEN and GATEWAY_TOKEN as bearer
# tokens: by these services' names, or by the pods' addresses. The rules are alerts.yml and gateway-alerts.yml.

x-locked: &locked
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-edgealloc: &edgealloc
  <<: *locked
  image: edgealloc
  pull_policy: never
  init: true

x-daemon: &daemon
  <<: *edgealloc
  command: edgealloc run --http 0.0.0.0:8383
  environment:
    EDGEALLOC_CONFIG: /config/http.toml
    EDGEALLOC_BROKER: mqtt://edgealloc@broker:1883
    EDGEALLOC_PASSWORD: ${DAEMON_PASSWORD:?run config/containers/make-secrets.sh}
    EDGEALLOC_STATE: postgresql://edgealloc@database:5432/edgealloc
    PGPASSWORD: ${DATABASE_PASSWORD:?run config/containers/make-secrets.sh}
    EDGEALLOC_HTTP_TOKEN: ${DAEMON_TOKEN:?run config/containers/make-secrets.sh}
    # For commands that are run in this container, so that they reach the leader. The daemon's own flag beats it.
    EDGEALLOC_HTTP: proxy:8383
    EDGEALLOC_HTTP_HOSTS: daemon-0,daemon-1
  volumes: ["./http.toml:/config/http.toml:ro"]
  networks: {default: {aliases: [daemon]}}
  depends_on: {broker: {condition: service_started}, database: {condition: service_healthy}}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8383/fitz')"]
    interval: 5s
    start_period: 2m

x-gateway: &gateway
  <<: *edgealloc
  environment:
    EDGEALLOC_BROKER: mqtt://gateway@broker:1883
    EDGEALLOC_PASSWORD: ${GATEWAY_PASSWORD:?run config/containers/make-secrets.sh}
    EDGEALLOC_HTTP_TOKEN: ${GATEWAY_TOKEN:?run config/containers/make-secrets.sh}
    EDGEALLOC_TICKET_KEY: ${TICKET_KEY:?run config/containers/make-secrets.sh}
  networks: {default: {aliases: [gateway]}}
  depends_on: [daemon-0, daemon-1]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8484/readyz')"]
    interval: 5s
    start_period: 2m

# An agent depends on its service, so that it is stopped first, and has the time to move the users off.
x-agent: &agent
  <<: *edgealloc
  environment:
    EDGEALLOC_BROKER: mqtt://agent@broker:1883
    EDGEALLOC_PASSWORD: ${AGENT_PASSWORD:?run config/containers/make-secrets.sh}
  stop_grace_period: 45s

services:
  broker:
    <<: *locked
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    entrypoint: [sh, /config/mosquitto.sh]
    environment:
      DAEMON_PASSWORD: ${DAEMON_PASSWORD}
      GATEWAY_PASSWORD: ${GATEWAY_PASSWORD}
      AGENT_PASSWORD: ${AGENT_PASSWORD}
    volumes:
      - ./containers/mosquitto.sh:/config/mosquitto.sh:ro
      - ./containers/mosquitto.conf:/config/mosquitto.conf:ro
      - ./containers/mosquitto.acl:/config/mosquitto.acl:ro
      - broker:/mosquitto/data

  database:
    <<: *locked
    image: postgres:15
    user: "999:999"
    read_only: false
    environment:
      POSTGRES_USER: edgealloc
      POSTGRES_DB: edgealloc
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1]
      interval: 2s
      start_period: 1m

  daemon-0: *daemon
  daemon-1: *daemon

  gateway-0:
    <<: *gateway
    command: edgealloc gateway gateway-0 --serve 0.0.0.0:8484 --idle-s 10
    volumes: ["gateway-0:/var/lib/edgealloc"]
  gateway-1:
    <<: *gateway
    command: edgealloc gateway gateway-1 --serve 0.0.0.0:8484 --idle-s 10
    volumes: ["gateway-1:/var/lib/edgealloc"]

  proxy:
    <<: *locked
    image: nginx:stable
    user: "101:101"
    entrypoint: [sh, /config/nginx.sh]
    environment:
      DAEMONS: daemon:8383
      GATEWAYS: gateway:8484
      # Your central fallback, as NAME:PORT of plain HTTP.
      CLOUD: cloud:8000
      GATEWAY_TOKEN: ${GATEWAY_TOKEN}
    volumes:
      - ./containers/nginx.sh:/config/nginx.sh:ro
      - ./containers/nginx-main.conf:/config/nginx-main.conf:ro
      - ./nginx.conf:/config/nginx.conf:ro
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8383:8383"]

  # From here on, put your own service.
  box-0:
    <<: *edgealloc
    command: python -m edgealloc_sim.service.box 0.0.0.0:8000 --name box-0
  agent-0:
    <<: *agent
    command: >-
      edgealloc agent box-0 --capacity workers=2.55 --endpoint box-0:8000 --probe http://box-0:8000/healthz
      --load-from http://box-0:8000/metrics --load-metric busy_seconds_total --load-full 3
    depends_on: [box-0, daemon-0, daemon-1]

  box-1:
    <<: *edgealloc
    command: python -m edgealloc_sim.service.box 0.0.0.0:8000 --name box-1
  agent-1:
    <<: *agent
    command: >-
      edgealloc agent box-1 --capacity workers=2.55 --endpoint box-1:8000 --probe http://box-1:8000/healthz
      --load-from http://box-1:8000/metrics --load-metric busy_seconds_total --load-full 3
    depends_on: [box-1, daemon-0, daemon-1]

  cloud:
    <<: *edgealloc
    command: python -m edgealloc_sim.service.box 0.0.0.0:8000 --name cloud --workers 1000

volumes:
  broker:
  database:
  gateway-0:
  gateway-1:
