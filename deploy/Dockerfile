# deploy/image lays out this folder: one program, and empty /data and /tmp for it to write in.
FROM scratch
COPY --chown=65532:65532 root /
USER 65532:65532
ENTRYPOINT ["/program"]
