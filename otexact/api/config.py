"""Say how this install runs."""

import platform
import sys

from otexact.compiled.backend import backend
from otexact.compiled.native import suited_levels
from otexact.limits import usable_cores

_PACKAGES = ("numpy", "scipy", "numba", "joblib", "pot", "torch", "scikit-learn")


def show_config() -> None:
    """Print whether the kernels are native or left to numba's JIT, and the versions in use.

    Examples
    --------
    >>> show_config()  # doctest: +ELLIPSIS
    otexact: ...
    kernels: ...
    """
    from importlib import metadata

    level, reason = backend()
    facts = {
        "otexact": sys.modules["otexact"].__version__,
        "kernels": f"native ({level})" if level else f"JIT, since {reason}",
        "CPU": f"{platform.machine()}, {usable_cores()} cores, runs {', '.join(suited_levels())}",
        "Python": platform.python_version(),
    }
    for package in _PACKAGES:
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = "not installed"
    print("\n".join(f"{name}: {fact}" for name, fact in facts.items()))
