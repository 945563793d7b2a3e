"""Compile one part of the kernels, for one CPU level, into an extension module.

    python tools/compile_kernels.py LEVEL PART FOLDER

`setup.py` runs this. It is the only user of `numba.pycc` and of the private parts of numba that
it adjusts, which is why the build pins numba's version and the package need not.
"""

import os
import sys
from typing import Any

os.environ["OTEXACT_KERNELS"] = "jit"
os.environ.pop("NUMBA_DISABLE_JIT", None)

from otexact.compiled import native, roles, sources
from otexact.compiled.signatures import signatures_of

# By default LLVM keeps to half the width of AVX-512, and small pivots take a third longer.
TUNING = {"avx512": "-prefer-256-bit"}


def adjust_numba(tuning: str) -> None:
    import numba.pycc.compiler
    from llvmlite import ir
    from numba.core import codegen, compiler, pythonapi
    from numba.core.runtime import nrtdynmod

    def kernel_flags() -> Any:
        """pycc's own flags hold the GIL, and raise on a division by zero."""
        flags = compiler.Flags()
        flags.release_gil, flags.error_model, flags.no_cfunc_wrapper = True, "numpy", True
        return flags

    def unserialize(api: Any, pickled: Any) -> Any:
        """numba unpickles exceptions and the array class by its own module. Use Python's."""
        fields = api.builder.load(pickled)
        data, size = (api.builder.extract_value(fields, at) for at in range(2))
        content = api.bytes_from_string_and_size(data, api.builder.sext(size, api.py_ssize_t))
        pickle = api.import_module(api.context.insert_const_string(api.module, "pickle"))
        unpickled = api.call_method(pickle, "loads", [content])
        api.decref(pickle)
        api.decref(content)
        return unpickled

    def define_count(module: Any, op: str, ordering: str) -> Any:
        """Each call wraps its arrays anew, so no threads share a count: it need not be atomic."""
        word = nrtdynmod._word_type
        function = ir.Function(
            module, ir.FunctionType(word, [word.as_pointer()]), f"nrt_atomic_{op}"
        )
        builder, (address,) = ir.IRBuilder(function.append_basic_block()), function.args
        count = getattr(builder, op)(builder.load(address), word(1))
        builder.store(count, address)
        builder.ret(count)
        return function

    numba.pycc.compiler.Flags = kernel_flags
    codegen.AOTCPUCodegen._customize_tm_features = lambda codegen: tuning
    pythonapi.PythonAPI.unserialize = unserialize
    nrtdynmod._define_atomic_inc_dec = define_count
    # Steps are only linked into kernels, never run here, so they need no machine code.
    codegen.JITCodeLibrary._finalize_specific = lambda library: None
    codegen.JITCodeLibrary.get_pointer_to_function = lambda library, name: 1
    codegen.JITCPUCodegen.set_env = lambda codegen, name, environment: None


def compile_part(level: str, part: str, folder: str) -> None:
    cpu, fingerprint = native.LEVELS[level].cpu, sources.fingerprint()
    # numba reads these as it is imported, and optimises every step for that CPU.
    os.environ.update(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=TUNING.get(level, ""))
    from numba.pycc import CC

    from otexact.compiled.jit import numba_type

    adjust_numba(TUNING.get(level, ""))
    module = CC(native.module_name(level, part))
    module.target_cpu, module.output_dir = cpu, folder
    module.export("fingerprint", "int64()")(lambda: fingerprint)
    for kernel in roles.KERNELS:
        if native.part_of(kernel) != part:
            continue
        for k, signature in enumerate(signatures_of(kernel)):
            module.export(native.symbol_of(kernel, k), tuple(numba_type(signature)))(kernel)
    module.compile()


if __name__ == "__main__":
    compile_part(*sys.argv[1:])
