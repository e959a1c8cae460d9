# Build from the top of the repository: docker build -f deploy/Dockerfile -t ofc .
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# With "true", every package must be among the wheels in deploy/wheels.
ARG PIP_NO_INDEX=false
COPY . /source
RUN python3 -m venv /opt/ofc \
    && /opt/ofc/bin/pip install --no-cache-dir --find-links /source/deploy/wheels /source \
    && /opt/ofc/bin/pip uninstall --yes pip setuptools

FROM ${BASE_IMAGE}
COPY --from=build /opt/ofc /opt/ofc
ENV PATH=/opt/ofc/bin:/usr/local/bin:/usr/bin:/bin
RUN install -d -o 65532 -g 65532 /etc/ofc
USER 65532:65532
EXPOSE 7500/udp
# A daemon is healthy if it answers, and a client if its daemon does.
HEALTHCHECK --interval=10s --timeout=5s CMD ["ofc", "status", "--json"]
# Mount the folder that holds network.toml and this node's key here.
WORKDIR /etc/ofc
CMD ["ofc", "up"]
