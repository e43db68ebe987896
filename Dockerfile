# Any image with Python 3.11 or later as python3, its venv module, and useradd.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY requirements/build.txt requirements/run.txt ./
RUN python3 -m venv /opt/bumpless \
    && /opt/bumpless/bin/pip install --no-cache-dir -r run.txt \
    && python3 -m venv /opt/build \
    && /opt/build/bin/pip install --no-cache-dir -r build.txt
COPY pyproject.toml README.md ./
COPY agent agent
COPY drivers drivers
COPY hil_sim hil_sim
RUN /opt/build/bin/pip wheel --no-cache-dir --no-deps --no-build-isolation --wheel-dir dist . \
    && /opt/bumpless/bin/pip install --no-cache-dir --no-deps dist/*.whl

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /var/lib/bumpless bumpless \
    && install -d -m 0750 -o bumpless -g bumpless /var/lib/bumpless
COPY --from=build /opt/bumpless /opt/bumpless
# The health check asks BUMPLESS_HEALTH: change it along with [http] in the site file.
ENV PATH=/opt/bumpless/bin:$PATH BUMPLESS_HEALTH=127.0.0.1:9850
USER 10001:10001
# Mount the site file in here, so that its state_dir is on the volume.
WORKDIR /var/lib/bumpless
VOLUME /var/lib/bumpless
EXPOSE 4850
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection(os.environ['BUMPLESS_HEALTH'], timeout=8); c.request('GET', '/health'); r = c.getresponse(); print(r.read().decode()); raise SystemExit(r.status != 200)"]
# No shell in between, so that the signal of `docker stop` reaches the service and it restores.
STOPSIGNAL SIGTERM
ENTRYPOINT ["bumpless"]
CMD ["serve", "site.toml"]
