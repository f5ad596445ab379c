# A scheduler and workers on one machine, sharing the folder $DATA as /data:
#   export DATA=$PWD/data UID_GID=$(id -u):$(id -g)
#   docker compose -f deploy/compose.yaml up --detach --scale worker=4
#   docker compose -f deploy/compose.yaml run --rm learn tracks.csv --fps 40 --out run
name: hydrodask

x-hydrodask: &hydrodask
  image: hydrodask
  pull_policy: never
  user: ${UID_GID:-1000:1000}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: ["/tmp:exec"]
  volumes: ["${DATA:?set DATA to the folder that holds your data}:/data"]
  environment:
    DASK_HYDRODASK__SCRATCH: /data

services:
  scheduler:
    <<: *hydrodask
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: [dask, scheduler]
    # Only the dashboard is published, and only to this machine.
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *hydrodask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GiB]
    mem_limit: 4g
    restart: on-failure
    depends_on: [scheduler]

  learn:
    <<: *hydrodask
    entrypoint: [tini, --, hydrodask, learn, --scheduler, "tcp://scheduler:8786"]
    profiles: [client]
    depends_on: [worker]
