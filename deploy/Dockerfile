# Both images hold one static binary and run it as a user without rights.
# Build from the repository's root.

# Around a binary that `deploy/build-static` has made. It pulls no image. It comes first because
# the classic builder runs every stage before its target.
FROM scratch AS prebuilt
COPY --chown=65532:65532 deploy/volume /data
COPY --chown=65532:65532 deploy/volume /secrets
COPY --chown=65532:65532 deploy/volume /master
# The pattern lets the stages below be built without that binary.
COPY deploy/volume/README deploy/bino[m] /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/binom"]

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN deploy/build-static

FROM prebuilt AS from-source
COPY --from=build /source/deploy/binom /usr/local/bin/binom
