FROM docker.io/library/rust:1.95-slim-bookworm AS build
WORKDIR /source
# .dockerignore admits only what the build reads.
COPY . .
RUN cargo build --release --locked && strip target/release/keygate

FROM docker.io/library/debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /source/target/release/keygate /usr/local/bin/keygate
RUN install --directory --owner=65532 --group=65532 /var/lib/keygate
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
# The embedded store's default folder is below this one.
WORKDIR /var/lib/keygate
# Nothing outside a container reaches its loopback address.
ENV KEYGATE_LISTEN=:8080 KEYGATE_ADMIN_LISTEN=:8081 KEYGATE_OPS_LISTEN=:8082
EXPOSE 8080 8081 8082
ENTRYPOINT ["keygate"]
CMD ["serve"]
