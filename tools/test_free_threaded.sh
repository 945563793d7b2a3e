#!/usr/bin/env bash
# Install the package on a free-threaded Python, and run the core's tests. It takes ten minutes.
#
#     micromamba create --prefix FOLDER --channel conda-forge python-freethreading
#     tools/test_free_threaded.sh FOLDER/bin/python
set -euo pipefail
[ $# = 1 ] || { echo "usage: $0 PYTHON" >&2; exit 2; }
checkout=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$1" -m venv "$scratch/venv"
source "$scratch/venv/bin/activate"
unset PYTHONPATH PYTHON_GIL OTEXACT_KERNELS OTEXACT_BUILD

mkdir "$scratch/source"
git -C "$checkout" ls-files -z | tar -C "$checkout" --null -T - -c | tar -C "$scratch/source" -x
cd "$scratch/source"
pip install --quiet . pot pandas tqdm pytest pytest-xdist hypothesis
rm -r otexact
python -c "import sys, otexact; otexact.emd2_1d([0.0], [1.0]); assert not sys._is_gil_enabled()"

# Importing POT, which the tests compare with, would turn the GIL on.
PYTHON_GIL=0 python -m pytest -q -n 2 -p no:cacheprovider tests/{basis,compiled} \
    tests/costs/test_{cached_pricing,pricing}.py \
    tests/methods/test_{auction,exact,matching,routes,small,sorting}.py \
    tests/geometry/test_grids.py tests/linear/test_{batch,short_cut}.py
