FROM python:3.13-slim AS build
COPY . /source
# With every extra that a worker or the server can need.
RUN python -m venv /opt/bottomk \
    && /opt/bottomk/bin/pip install --no-cache-dir "/source[avro,protobuf,msk,serve]"

FROM python:3.13-slim
COPY --from=build /opt/bottomk /opt/bottomk
RUN useradd --uid 10001 --create-home bottomk
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001
WORKDIR /home/bottomk
ENV PATH=/opt/bottomk/bin:$PATH NUMBA_CACHE_DIR=/home/bottomk/.cache/numba
# Kernels are compiled for this machine's CPU, and are found on a read-only file system too. On
# another kind of CPU, the first start compiles them again.
RUN python -m bottomk.worker.precompile
ENTRYPOINT ["bottomk"]
CMD ["--help"]
