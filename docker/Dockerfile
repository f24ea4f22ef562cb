# dolfin_sand with the pinned DOLFINx wheel, for x86_64. From the top of the checkout:
#   docker build -f docker/Dockerfile -t dolfin-sand .
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

# PICTURES=no leaves out PyVista, Matplotlib and OpenGL.
ARG PICTURES=yes
# Further Debian packages, such as those of the dev container.
ARG TOOLS=""

# DOLFINx compiles forms when a script runs, so the compiler has to stay.
RUN packages="python3 python3-venv python3-dev gcc libc6-dev $TOOLS" \
    && if [ "$PICTURES" = yes ]; then packages="$packages libegl1 libgl1 libgl1-mesa-dri"; fi \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $packages \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH
COPY pyproject.toml README.md LICENSE COPYING /tmp/source/
COPY dolfin_sand /tmp/source/dolfin_sand
RUN extras=dolfinx \
    && if [ "$PICTURES" = yes ]; then extras=dolfinx,plot; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir "/tmp/source[$extras]" \
    && rm -rf /tmp/source
COPY demos /opt/demos

# Any --user must be able to write the form cache, which is under HOME.
RUN useradd --uid 1000 --create-home --shell /bin/bash sand \
    && mkdir -p /home/sand/.cache /work \
    && chmod 1777 /home/sand /home/sand/.cache /work
ENV HOME=/home/sand OMP_NUM_THREADS=1
USER sand
WORKDIR /work
CMD ["bash"]
