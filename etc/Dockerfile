# UNTESTED: this image has never been built or run. docs/operations.md has the commands.
# From the project's root: docker build -f etc/Dockerfile -t checkerq .

FROM python:3.13-slim AS build
# Such as "[keystone]".
ARG EXTRAS=""
COPY pyproject.toml README.md /src/
COPY checkerq /src/checkerq
# This image has no C compiler, so every dependency must come as a wheel.
RUN python -m venv /opt/checkerq \
    && /opt/checkerq/bin/pip install --no-cache-dir --only-binary :all: "/src${EXTRAS}"

FROM python:3.13-slim
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin checkerq \
    && install -d -o checkerq -g checkerq -m 0700 /data
COPY --from=build /opt/checkerq /opt/checkerq
# A server without authentication would listen only on the container's own loopback.
ENV PATH=/opt/checkerq/bin:$PATH \
    CHECKERQ_BIND=0.0.0.0:8888 \
    CHECKERQ_AUTH=accounts
# Uploads wait on the volume, because the container's own disk may be small or read-only.
ENV CHECKERQ_SPOOL=/data
USER 10001:10001
# The embedded store is /data/checkerq-data.
WORKDIR /data
VOLUME /data
EXPOSE 8888
HEALTHCHECK --interval=10s --timeout=8s CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8888); c.request('GET', '/v2/ping'); raise SystemExit(c.getresponse().status != 204)"]
ENTRYPOINT ["checkerq"]
CMD ["serve"]
