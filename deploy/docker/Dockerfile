# Build from the project's root: docker build -f deploy/docker/Dockerfile -t arc2lake .
# The first stage has a compiler, for exoplanet-core, which has no wheel on arm64.
FROM python:3.12 AS build
COPY pyproject.toml README.md /src/
COPY arc2lake /src/arc2lake
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir /src

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
RUN useradd --create-home --uid 1000 arc2lake

USER 1000
WORKDIR /home/arc2lake
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/home/arc2lake/.cache/numba \
    OMP_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=268435456 \
    MALLOC_MMAP_THRESHOLD_=33554432
CMD ["arc2lake", "--help"]
