# One image for the scheduler, the workers, jobs and JupyterHub. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t coreg-dask:0.2.0 .

ARG NODE_IMAGE=node:22.21.1-bookworm-slim
ARG PYTHON_IMAGE=python:3.11.14-slim-bookworm

FROM ${NODE_IMAGE} AS proxy
RUN npm install --global --prefix /opt/proxy configurable-http-proxy@5.3.0

FROM ${PYTHON_IMAGE} AS build
RUN python -m venv /opt/venv
WORKDIR /src
COPY deploy/requirements.txt ./
# There is no compiler here. onetimepass has no wheel, but is plain Python.
RUN /opt/venv/bin/pip install --no-cache-dir --only-binary :all: --no-binary onetimepass --requirement requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY coreg_dask coreg_dask
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps . && /opt/venv/bin/pip check

FROM ${PYTHON_IMAGE}
# rasterio's wheel needs the system's expat. Debian drops superseded versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home coreg
COPY --from=proxy /usr/local/bin/node /usr/local/bin/node
COPY --from=proxy /opt/proxy /opt/proxy
COPY --from=build /opt/venv /opt/venv
COPY deploy/jupyterhub /etc/jupyterhub
# New JupyterHub accounts get a copy of /etc/skel.
COPY notebooks /etc/skel/notebooks
ENV PATH=/opt/venv/bin:/opt/proxy/bin:$PATH PYTHONUNBUFFERED=1
# Compiled code is only reused on the processor that it was made for, so name one that every node is: any with AVX2.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""
COPY deploy/compile_kernels.py /opt/
RUN python /opt/compile_kernels.py
USER 1000:1000
WORKDIR /home/coreg
CMD ["coreg-dask", "--help"]
