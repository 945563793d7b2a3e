#!/usr/bin/env bash
# Test on Windows, under wine. It takes about half an hour.
#
#     tools/test_on_windows.sh FOLDER [ARGUMENTS OF PYTEST]
#
# First it installs the package as a user with no compiler would, and runs the quickstart by the
# JIT. Then it builds the native kernels with mingw in MSVC's place, and runs the tests on those.
#
# It needs Debian on x86-64, with Python 3.11 or later, micromamba and the packages wine, wine64 and
# g++-mingw-w64-x86-64. Everything else is downloaded into FOLDER, and kept for the next run.
set -euo pipefail
[ $# -ge 1 ] || { echo "usage: $0 FOLDER [ARGUMENTS OF PYTEST]" >&2; exit 2; }
for tool in wine x86_64-w64-mingw32-g++ micromamba; do
    command -v "$tool" > /dev/null || { echo "$0 needs $tool" >&2; exit 2; }
done
checkout=$(realpath "$(dirname "$0")/..")
mkdir -p "$1"
cd "$1"
shift
work=$PWD
unset PYTHONPATH OTEXACT_KERNELS OTEXACT_BUILD
export WINEPREFIX=$work/prefix WINEDEBUG=-all
# numpy and JAX need Microsoft's own C and C++ runtimes. Without its debugger, wine ends a crash.
runtimes=ucrtbase,vcruntime140,vcruntime140_1,msvcp140,msvcp140_1,msvcp140_2,msvcp140_atomic_wait
export WINEDLLOVERRIDES="$runtimes=n,b;mscoree,mshtml,winedbg.exe="
export WINEPATH="Z:$work/python;Z:$work/python/Library/bin;Z:$work/python/Scripts"
# torch's OpenMP would ask for the machine's topology, by a function that wine lacks.
export KMP_AFFINITY=disabled OPENBLAS_NUM_THREADS=1

# Python does not start under wine unless its standard streams are pipes.
python() { true | wine "$work/python/python.exe" "$@" 2>&1 | cat; }

set_up() {
    micromamba create --quiet --yes --platform win-64 --prefix "$work/python" \
        --channel conda-forge python=3.11 pip ucrt
    # Packages for any platform are unpacked as for Linux.
    if [ -d python/lib/python3.11 ]; then
        cp -r python/lib/python3.11/site-packages python/Lib/
        rm -r python/lib
    fi
    WINEDLLOVERRIDES="mscoree,mshtml=" wineboot --init
    wineserver --wait
    local system=prefix/drive_c/windows/system32
    cp /usr/x86_64-w64-mingw32/lib/zlib1.dll python/ucrtbase.dll $system
    # polars draws random numbers from a library that older versions of wine lack.
    [ -f $system/bcryptprimitives.dll ] ||
        x86_64-w64-mingw32-gcc -shared -o $system/bcryptprimitives.dll -x c - <<< "
            unsigned char SystemFunction036(void *, unsigned long);
            int ProcessPrng(void *bytes, long long count) { return SystemFunction036(bytes, count); }"
    touch ready
}
[ -f ready ] || set_up

rm -rf source
mkdir source
git -C "$checkout" ls-files -z | tar -C "$checkout" --null -T - -c | tar -C source -x
cd source
show_config=(-P -c "import otexact; otexact.show_config()")

python -m pip uninstall --quiet --yes otexact
python -m pip install --quiet ".[examples]"
python "${show_config[@]}" | grep "kernels: JIT"
python examples/quickstart.py | grep "Certificate(ok=True"

python -m pip install --quiet "$(grep -o 'numba==[0-9.]*' setup.py)" "setuptools>=77"
PYTHONPATH="Z:$PWD/tools/mingw" python -m pip install --verbose --no-build-isolation . > ../build.log
python -m pip install --quiet $(python3 -c "import tomllib
extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']
print(*(requirement.replace(' ', '') for requirement in extras['test']))")
python "${show_config[@]}" | grep "kernels: native"
rm -r otexact
python -m pytest -q -n 2 -p no:cacheprovider "${@:-tests}"
python tests/oracle/stress.py --cases 2000
