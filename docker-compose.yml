# Low and Lapsley's three sources on the line a - b - c, shown at http://localhost:3000.
# Node b's own page is at http://localhost:7501.
# docs/deploy.md lists the variables.

x-program: &program
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${OFC_BASE_IMAGE:-python:3.11-slim-bookworm}
      PIP_NO_INDEX: ${OFC_OFFLINE:-false}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  dns: 127.0.0.1 # the name of a stopped container is not looked for outside
  restart: unless-stopped
  logging: {driver: json-file, options: {max-size: 1m}}

x-daemon: &daemon
  <<: *program
  volumes: ["${OFC_NETWORKS:-./deploy/networks}:/etc/ofc:ro"]
  entrypoint: [ofcd, --config, "/etc/ofc/${OFC_LAW:-gradient}.toml", --metrics, "0.0.0.0:7501"]

x-source: &source
  <<: *program
  volumes: ["./deploy/stagger.sh:/stagger.sh:ro"]
  entrypoint: [sh, /stagger.sh, "${OFC_PHASE:-40}"]

x-sink: &sink
  <<: *program
  entrypoint: [ofc, sink, --metrics, "0.0.0.0:7502"]
  environment: {OFC_DAEMON: c}
  networks: [site-c]

services:
  a: {<<: *daemon, command: [--node, a], networks: [site-a, link-ab]}
  b:
    <<: *daemon
    command: [--node, b]
    ports: ["127.0.0.1:${OFC_PAGE_PORT:-7501}:7501"]
    networks: [site-b, link-ab, link-bc, page]
  c: {<<: *daemon, command: [--node, c], networks: [site-c, link-bc]}

  s1:
    <<: *source
    command: ["0", "c:5001", --weight, "1e4", --name, s1]
    environment: {OFC_DAEMON: a}
    networks: [site-a]
  s2:
    <<: *source
    command: ["1", "c:5002", --weight, "1e4", --name, s2]
    environment: {OFC_DAEMON: a}
    networks: [site-a]
  s3:
    <<: *source
    command: ["2", "c:5003", --weight, "${OFC_EXPERIMENT:-1}e4", --name, s3]
    environment: {OFC_DAEMON: b}
    networks: [site-b]

  sink1: {<<: *sink, command: ["5001"]}
  sink2: {<<: *sink, command: ["5002"]}
  sink3: {<<: *sink, command: ["5003"]}

  prometheus:
    image: ${OFC_PROMETHEUS_IMAGE:-prom/prometheus:v3.13.2}
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:${OFC_PROMETHEUS_PORT:-9090}:9090"]
    networks: [site-a, site-b, site-c, monitoring]
    dns: 127.0.0.1
    restart: unless-stopped

  grafana:
    image: ${OFC_GRAFANA_IMAGE:-grafana/grafana:13.2.3}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_MIN_REFRESH_INTERVAL: 1s
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/ofc.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:${OFC_GRAFANA_PORT:-3000}:3000"]
    networks: [monitoring]
    restart: unless-stopped

networks:
  link-ab: {internal: true}
  link-bc: {internal: true}
  site-a: {internal: true}
  site-b: {internal: true}
  site-c: {internal: true}
  monitoring: {}
  page: {} # Docker publishes no port of an internal network
