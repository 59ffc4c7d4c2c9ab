# Build from the project's root: docker build -f deploy/docker/Dockerfile -t arc2lake .
# The first stage has a compiler, for exoplanet-core, which has no wheel on arm64.
FROM python:3.12 AS build
COPY pyproject.toml README.md /src/
COPY arc2lake /src/arc2lake
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir /src

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
RUN useradd --create-home --uid 1000 arc2lake

# The kernels are compiled here, for any x86-64 with AVX2, so that no container has to. On arm64: --build-arg CPU=generic
ARG CPU=x86-64-v3
USER 1000
WORKDIR /home/arc2lake
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/home/arc2lake/.cache/numba \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    OMP_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=268435456 \
    MALLOC_MMAP_THRESHOLD_=33554432
RUN arc2lake compile
CMD ["arc2lake", "--help"]
