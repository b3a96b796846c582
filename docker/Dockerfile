# fxpod on the official DOLFINx image. This image has not been built; see docs/install.md.
ARG TAG=v0.11.0
FROM dolfinx/dolfinx:${TAG}

COPY . /opt/fxpod
ENV FXPOD_ENV=/opt/fxpod-env
# The first use adds the few packages that the image lacks, and leaves its DOLFINx alone.
RUN /opt/fxpod/run fxpod info

# The caches must be writable by any --user. Images with Open MPI refuse root unless told.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /project
ENTRYPOINT ["/opt/fxpod/run"]
CMD ["demo"]
