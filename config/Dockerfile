# One image for every command. From the repository's root:
#   docker build -f config/Dockerfile -t edgealloc .
#   docker run --rm edgealloc edgealloc-sim --help

# Any image with glibc, useradd, and Python 3.11 or later with its venv module.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY config/http.toml config/nginx.conf config/
COPY daemon daemon
COPY simulators simulators
RUN python3 -m venv /opt/edgealloc && /opt/edgealloc/bin/pip install --no-cache-dir '.[postgres,plot]'

FROM ${BASE}
RUN useradd --uid 10001 --user-group --home-dir /var/lib/edgealloc edgealloc \
    && install -d -o edgealloc -g edgealloc -m 700 /var/lib/edgealloc
COPY --from=build /opt/edgealloc /opt/edgealloc
ENV PATH=/opt/edgealloc/bin:/usr/local/bin:/usr/bin:/bin PYTHONUNBUFFERED=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
# A daemon's or a gateway's state lands here. Mount a volume to keep it.
WORKDIR /var/lib/edgealloc
CMD ["edgealloc", "run"]
