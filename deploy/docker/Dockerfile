# Build from the project's root: docker build -f deploy/docker/Dockerfile -t arc2lake .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY arc2lake /src/arc2lake
RUN pip install --no-cache-dir /src && useradd --create-home --uid 1000 arc2lake

USER 1000
WORKDIR /home/arc2lake
ENV NUMBA_CACHE_DIR=/home/arc2lake/.cache/numba \
    OMP_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=268435456 \
    MALLOC_MMAP_THRESHOLD_=33554432
CMD ["arc2lake", "--help"]
