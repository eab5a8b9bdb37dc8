# From the repository's root: docker build -f deploy/Dockerfile -t fawac .
FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/fawac
RUN /opt/fawac/bin/pip install --no-cache-dir "/src[serve,postgres]"

FROM python:3.11-slim
COPY --from=build /opt/fawac /opt/fawac
RUN useradd --uid 10001 --create-home --home-dir /data fawac
USER 10001
WORKDIR /data
EXPOSE 50051 9464
# It refuses to start on this address until tokens or mutual TLS are set.
ENTRYPOINT ["/opt/fawac/bin/fawac", "serve", "--host", "0.0.0.0"]
