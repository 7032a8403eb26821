# From the repository's root: docker build -f deploy/Dockerfile -t meshnode .

# Any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim
# Where pip runs: BASE, or an image on top of it that adds wheels or a compiler.
ARG BUILDER=${BASE}

FROM ${BUILDER} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
# The dependencies come first, so that a change to the code does not install them again.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/pip && python3 -m venv --without-pip /opt/meshnode \
    && python3 -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        < pyproject.toml > requirements.txt \
    && /opt/pip/bin/pip --python /opt/meshnode install -q -c constraints.txt -r requirements.txt
COPY LICENSE README.md ./
COPY meshnode meshnode
RUN /opt/pip/bin/pip --python /opt/meshnode install -q --no-deps .

FROM ${BASE}
RUN useradd --uid 10001 --user-group --create-home meshnode \
    && install -d -o meshnode -g meshnode -m 700 /data /invitation
ENV PATH=/opt/meshnode/bin:$PATH MESHNODE_DIR=/data
USER 10001:10001
WORKDIR /home/meshnode
VOLUME /data
EXPOSE 7618
HEALTHCHECK --interval=10s --timeout=30s --start-period=120s \
    CMD ["python", "/opt/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/entrypoint.sh"]
CMD ["up"]
COPY deploy/entrypoint.sh deploy/healthcheck.py /opt/
COPY --from=build /opt/meshnode /opt/meshnode
