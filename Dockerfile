FROM docker.io/library/python:3.11-slim

COPY pyproject.toml constraints.txt README.md /src/
COPY dprep /src/dprep
COPY workers /src/workers
# The image has no git history, so it is told: --build-arg COMMIT=$(git rev-parse HEAD)
ARG COMMIT=
RUN echo "$COMMIT" > /src/dprep/commit.txt \
    && pip install --no-cache-dir --constraint /src/constraints.txt '/src[aws,rdr]' \
    && rm -r /src \
    && useradd --uid 10001 --create-home dprep \
    && install --directory --owner dprep --group dprep /station

USER 10001
WORKDIR /station
ENV PYTHONUNBUFFERED=1
CMD ["dprep", "serve", "/station"]
