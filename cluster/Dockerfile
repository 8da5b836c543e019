# One image for the client, the scheduler and the workers, so that their versions agree.
# From the top of the repository: docker build -f cluster/Dockerfile -t dcf .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dcf /src/dcf
RUN pip install --no-cache-dir "/src[s3]" && rm -r /src
COPY pipelines /opt/dcf/pipelines

RUN useradd --create-home --uid 1000 dcf && install -d -o dcf /data
USER 1000
ENV NUMBA_CACHE_DIR=/home/dcf/kernels
# Compile the kernels now. A node with another kind of processor compiles its own on first use.
RUN dcf run /opt/dcf/pipelines/demo.toml --out /tmp/demo --quiet && rm -r /tmp/demo

WORKDIR /data
CMD ["dcf", "--help"]
