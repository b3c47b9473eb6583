# UNBUILT: this file has never been run by a Docker engine.
FROM python:3.13-slim
COPY wattmesh-*.whl /wheels/
RUN pip install --no-cache-dir /wheels/wattmesh-*.whl
RUN NUMBA_CACHE_DIR=/compiled python -m wattmesh_deploy.remote.compile_ahead
USER 65534
# numba reads only a cache that it may write.
ENV NUMBA_CACHE_DIR=/tmp/compiled
ENTRYPOINT ["sh", "-c", "cp -R /compiled /tmp; exec wattmesh \"$@\"", "sh"]
