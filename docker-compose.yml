# docker compose up --build --scale worker=4
x-common: &common
  build: .
  init: true
  restart: unless-stopped

# The checks start in the data root. With -I, Python imports nothing from there.
x-health: &health
  interval: 10s
  timeout: 5s
  retries: 5
  start_period: 30s

services:
  api:
    <<: *common
    # The port is published on loopback alone, so a token is optional: export LRCORE_TOKEN for one.
    command:
      - lrcore
      - serve
      - --host=0.0.0.0
      - --port=8000
      - --allow-unauthenticated
      - --data-root=/data
      - --state-dir=/state
      - --scheduler=tcp://scheduler:8786
      - --dashboard-url=http://127.0.0.1:8787/status
    environment:
      LRCORE_TOKEN: ${LRCORE_TOKEN:-}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data", "state:/state"]
    depends_on: [scheduler]
    stop_grace_period: 60s
    healthcheck:
      <<: *health
      test: [CMD, python, -I, -c, "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/health')"]

  scheduler:
    <<: *common
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      <<: *health
      test: [CMD, python, -I, -c, "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8787/health')"]

  worker:
    <<: *common
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --memory-limit=${LRCORE_MEMORY_LIMIT:-4GiB}
      - --dashboard-address=127.0.0.1:8790
      - --preload=workers.execution
    volumes: ["data:/data"]
    depends_on: [scheduler]
    healthcheck:
      <<: *health
      test: [CMD, python, -I, -c, "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8790/health')"]

volumes:
  data:
  state:
