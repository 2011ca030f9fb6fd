#!/bin/sh
# Installs the checkout $1 into a new virtual environment $2, with all compiled ahead.
# Run it with NUMBA_CACHE_DIR=$2/kernels and NUMBA_CPU_NAME=generic, as the Dockerfile does.
set -eu
source=$1 target=$2

"${PYTHON:-python3}" -m venv --without-pip "$target"
${PIP:-pip} --python "$target/bin/python" install --quiet --no-compile \
  --constraint "$source/constraints.txt" "$source"

# Libraries' own tests, and the half of the Kubernetes client that is for asyncio.
cd "$target"/lib/python3*/site-packages
rm -rf numba/tests numba/cuda/tests numpy/*/tests kubernetes/aio
find networkx -type d -name tests -prune -exec rm -rf {} +

# numba checks its cache against the time of the source, and image layers keep whole seconds.
find edgefare -name '*.py' -exec touch -d '2000-01-01 00:00:00Z' {} +
"$target/bin/python" -m compileall -q -j 0 --invalidation-mode unchecked-hash .
cd /
"$target/bin/python" -c 'from edgefare.optimizer.warmup import warm_up; warm_up()'
chmod -R a+rX "$target"
