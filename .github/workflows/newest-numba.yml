# The build relies on private parts of numba. This gives warning before the pin has to move.
name: Newest numba

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install --upgrade --pre numba
      - run: python -m pip install setuptools pot pytest hypothesis
      # Without isolation, the build uses the installed numba in place of the pinned one.
      - run: python -m pip install --no-build-isolation .
        env:
          OTEXACT_BUILD: release
      - run: rm -r otexact
      - run: python -m pytest -q tests/compiled/test_native.py
      - run: python tests/oracle/stress.py --cases 5000
      - run: python tests/oracle/stress.py --cases 5000
        env:
          OTEXACT_KERNELS: jit
