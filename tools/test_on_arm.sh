#!/usr/bin/env bash
# Build the native kernels for aarch64, and test them under emulation. It takes about half an hour.
#
#     tools/test_on_arm.sh FOLDER
#
# It needs Debian on another architecture, with pip and the packages qemu-user and
# g++-aarch64-linux-gnu. Everything else is downloaded into FOLDER, and kept for the next run.
set -euo pipefail
[ $# = 1 ] || { echo "usage: $0 FOLDER" >&2; exit 2; }
for tool in qemu-aarch64 aarch64-linux-gnu-g++ apt-get; do
    command -v "$tool" > /dev/null || { echo "$0 needs $tool" >&2; exit 2; }
done
checkout=$(realpath "$(dirname "$0")/..")
mkdir -p "$1"
cd "$1"
work=$PWD

# apt gets a state of its own, so that the machine's packages stay as they are.
unpack_python() {
    mkdir -p apt/lists/partial apt/archives/partial
    touch apt/status
    local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends --yes python3 libpython3-dev libstdc++6
    for package in apt/archives/*.deb; do dpkg-deb --extract "$package" unpacked; done
    mv unpacked root
}

# The build starts more interpreters through `sys.executable`, so that must name this script.
write_launcher() {
    cat > python <<LAUNCHER
#!/bin/sh
export PYTHONHOME="$work/root/usr" PYTHONPATH="\${PYTHONPATH:+\$PYTHONPATH:}$work/site"
exec qemu-aarch64 -cpu neoverse-n1 -L "$work/root" -0 "$work/python" "$work/root/usr/bin/python3" "\$@"
LAUNCHER
    chmod +x python
}

unpack_wheels() {
    local version numba
    version=$(./python -c "import sysconfig; print(sysconfig.get_python_version())")
    numba=$(grep -o 'numba==[0-9.]*' "$checkout/setup.py")
    python3 -m pip install --quiet --target wheels --only-binary :all: --python-version "$version" \
        --platform manylinux2014_aarch64 --platform manylinux_2_27_aarch64 \
        --platform manylinux_2_28_aarch64 \
        "$numba" scipy joblib setuptools pot pytest pytest-xdist hypothesis
    mv wheels site
}

[ -d root ] || unpack_python
write_launcher
[ -d site ] || unpack_wheels

rm -rf source
mkdir source
git -C "$checkout" ls-files -z | tar -C "$checkout" --null -T - -c | tar -C source -x
cd source
unset PYTHONPATH OTEXACT_KERNELS
export OPENBLAS_NUM_THREADS=1
OTEXACT_BUILD=release CPPFLAGS="-idirafter $work/root/usr/include" \
    ../python setup.py --quiet build_ext --build-lib .

../python -c "import otexact; otexact.show_config()" | grep "kernels: native"
../python -m pytest -q -n auto -p no:cacheprovider tests/basis tests/costs/test_pricing.py \
    tests/methods/test_{auction,small,sorting}.py tests/geometry/test_grids.py \
    tests/linear/test_{batch,short_cut}.py
PYTHONPATH=. ../python tests/oracle/stress.py --cases 2000
PYTHONPATH=. ../python tests/oracle/stress.py --cases 40 --large
