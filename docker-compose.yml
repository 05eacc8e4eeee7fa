# A cluster, an object store and JupyterHub on one machine. See docs/deployment.md.
name: coreg-dask

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${COREG_S3_KEY:?set it in .env, see docs/deployment.md}
  AWS_SECRET_ACCESS_KEY: ${COREG_S3_SECRET:?set it in .env, see docs/deployment.md}

x-s3: &s3
  <<: *keys
  AWS_ENDPOINT_URL: http://store:8333
  AWS_DEFAULT_REGION: us-east-1

x-image: &image
  image: coreg-dask:0.2.0
  # Only the scheduler's service builds it: several builds of one tag would collide.
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  store:
    image: chrislusf/seaweedfs:4.47
    command: [mini, -dir=/data, -master.telemetry=false]
    environment:
      <<: *keys
      S3_BUCKET: coreg
    volumes: ["store:/data"]
    ports: ["127.0.0.1:8333:8333"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  scheduler:
    <<: *image
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  worker:
    <<: *image
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB, --no-dashboard]
    environment: *s3
    mem_limit: 4608m
    deploy: {replicas: 2}
    depends_on:
      scheduler: {condition: service_healthy}
      store: {condition: service_healthy}
    restart: unless-stopped

  demo:
    <<: *image
    profiles: [demo]
    command: [coreg-dask, demo, --out, "s3://coreg/demo"]
    environment:
      <<: *s3
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    depends_on: [worker]

  jupyterhub:
    <<: *image
    command: [jupyterhub, --config, /etc/jupyterhub/jupyterhub_config.py]
    # The Hub alone is root, to give each person an account and to start their servers and clusters under it.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, KILL, SETGID, SETUID]
    working_dir: /srv/jupyterhub
    environment:
      <<: *s3
      COREG_HUB_ADMIN: ${COREG_HUB_ADMIN:-admin}
      COREG_HUB_PASSWORD: ${COREG_HUB_PASSWORD:?set it in .env, see docs/deployment.md}
      COREG_HUB_URL: http://0.0.0.0:8000
      COREG_DASK_NOTEBOOK_OUTPUT: s3://coreg/notebooks
    volumes: ["hub:/srv/jupyterhub", "homes:/home"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      store: {condition: service_healthy}
    restart: unless-stopped

volumes:
  store:
  hub:
  homes:
