# From the root of the repository: docker build -f deploy/Dockerfile -t hydrodask .
# Dedalus is GPL-3, and that licence covers an image you pass on.

FROM python:3.11-slim-bookworm AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        build-essential libfftw3-dev libfftw3-mpi-dev libopenmpi-dev openmpi-bin \
    && rm -rf /var/lib/apt/lists/*
RUN python -m venv /opt/venv
# Dedalus has no wheel and takes minutes to compile, so it gets a layer that outlives our changes.
RUN CC=mpicc /opt/venv/bin/pip install --no-cache-dir "dedalus>=3.0.5"
COPY pyproject.toml README.md LICENSE* /source/
COPY hydrodask /source/hydrodask
RUN /opt/venv/bin/pip install --no-cache-dir "/source[dedalus,video,cluster,mpi,s3]"

FROM python:3.11-slim-bookworm
RUN apt-get update \
    && apt-get install -y --no-install-recommends libfftw3-double3 libfftw3-mpi3 openmpi-bin tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home hydrodask \
    && install -d -o hydrodask -g hydrodask /data
COPY --from=build /opt/venv /opt/venv
# Caches go to /tmp, so that the root file system can be read-only.
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    XDG_CACHE_HOME=/tmp/cache \
    OMP_NUM_THREADS=1
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["tini", "--"]
CMD ["hydrodask", "--help"]
