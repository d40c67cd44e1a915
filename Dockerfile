FROM python:3.11-slim

# Commands start in the data root, so Python must not import from its working folder.
ENV PYTHONSAFEPATH=1
ENV PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/tmp/numba DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH=4
COPY pyproject.toml constraints.txt README.md /source/
COPY lrcore /source/lrcore
COPY workers /source/workers
COPY service /source/service
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[s3,convert]' \
    && rm -r /source \
    && useradd --create-home --uid 1000 lrcore \
    && install --directory --owner lrcore /data /state

USER lrcore
WORKDIR /data
ENV LRCORE_DATA_ROOT=/data LRCORE_STATE_DIR=/state
CMD ["lrcore", "serve", "--host", "0.0.0.0"]
