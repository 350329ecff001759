# From the repository's root: docker build -f deploy/Dockerfile -t ghostor .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /built

FROM debian:bookworm-slim
# For a chain's https endpoint.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /built/bin/ghostor /usr/local/bin/
RUN useradd --system --uid 7400 ghostor && install -d -o ghostor -m 700 /data
USER ghostor
ENV GHOSTOR_SERVER_DATA=/data GHOSTOR_SERVER_LISTEN=0.0.0.0:7400 GHOSTOR_SERVER_LOG_FORMAT=json
VOLUME /data
EXPOSE 7400
HEALTHCHECK --start-period=5m CMD ["ghostor", "server", "status"]
ENTRYPOINT ["ghostor"]
CMD ["server", "run"]
