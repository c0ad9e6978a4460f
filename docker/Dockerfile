# Two images, built from the repository's root:
#   docker build -f docker/Dockerfile -t beam-moments .
#   docker build -f docker/Dockerfile --target worker -t beam-moments-worker .
# They share one environment, since Beam needs the same Python and packages at both ends of a job.

FROM python:3.11.13-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY transforms transforms
COPY pipelines pipelines
RUN python -m venv /opt/venv
RUN /opt/venv/bin/pip install --no-cache-dir -c constraints.txt ".[notify,registry]"

FROM python:3.11.13-slim-bookworm AS base
RUN useradd --uid 10001 --user-group --create-home moments \
    && install -d -o moments -g moments /state
COPY --from=build /opt/venv /opt/venv
# The environment is read-only for this user, so compiled kernels are kept in its home.
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/home/moments/.cache/numba PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /home/moments

FROM base AS worker
# The tag must be the apache-beam version of constraints.txt.
COPY --from=apache/beam_python3.11_sdk:2.77.0 /opt/apache/beam /opt/apache/beam
# Otherwise Beam's launcher makes an environment of its own, without our packages.
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
ENTRYPOINT ["/opt/apache/beam/boot"]

FROM base AS application
ENTRYPOINT ["beam-moments"]
CMD ["--help"]
