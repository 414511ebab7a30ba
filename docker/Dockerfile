# From the repository's root: docker build --file docker/Dockerfile --tag terrace .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package terrace && strip target/release/terrace && mkdir /empty

# The C library, and no shell or package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/terrace /usr/local/bin/terrace
COPY --from=build --chown=65532:65532 /empty /var/lib/terrace
USER 65532:65532
WORKDIR /var/lib/terrace
VOLUME /var/lib/terrace
ENV TERRACE_DATA_DIR=/var/lib/terrace TERRACE_LISTEN=0.0.0.0:9042 TERRACE_ADMIN_LISTEN=0.0.0.0:9180
EXPOSE 9042 9180
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["terrace", "admin", "health"]
ENTRYPOINT ["terrace"]
