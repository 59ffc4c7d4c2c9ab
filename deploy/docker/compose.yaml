# A scheduler, workers and an S3 server on one machine. From this folder:
#   export AWS_ACCESS_KEY_ID=any-name AWS_SECRET_ACCESS_KEY=any-secret KEPLER_DATA=/path/to/files
#   docker compose up --build --detach --scale worker=4
#   docker compose run --rm --no-deps arc2lake run /data --lake s3://lakes/kepler.zarr --scheduler tcp://scheduler:8786
# Without --no-deps, compose would scale the workers back to one.
# The scheduler runs any code that it is sent, and has no TLS. Only this machine can reach it: never publish its port.
name: arc2lake

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose a key for the S3 server}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret for the S3 server}

x-arc2lake: &arc2lake
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_EC2_METADATA_DISABLED: "true"
  volumes:
    - ${KEPLER_DATA:?name the folder of light curves}:/data:ro

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    command: server -dir=/data -ip=s3 -ip.bind=0.0.0.0 -master.telemetry=false -volume.max=0 -s3 -s3.port=8333
    environment: *keys
    ports:
      - 127.0.0.1:8333:8333
    volumes:
      - lakes:/data

  bucket:
    <<: *arc2lake
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('lakes', exist_ok=True)"]
    restart: on-failure
    depends_on: [s3]

  scheduler:
    <<: *arc2lake
    command: dask scheduler --no-dashboard

  worker:
    <<: *arc2lake
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 1.5GB
    restart: unless-stopped
    depends_on: [scheduler]

  arc2lake:
    <<: *arc2lake
    entrypoint: [arc2lake]
    profiles: [command]
    depends_on: [bucket, worker]

volumes:
  lakes:
