"""Run a Python program with POT's exact solvers replaced by otexact's, in its workers too.

usage: python -m otexact script.py [arguments]
       python -m otexact -m module [arguments]
       python -m otexact -c code [arguments]
"""

import os
import subprocess
import sys

from otexact.pot.workers import patch_new_processes


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__, end="", file=sys.stdout if arguments else sys.stderr)
        return 0 if arguments else 2
    if sys.flags.ignore_environment or sys.flags.no_site:
        print("otexact cannot patch POT under Python's -I, -E or -S", file=sys.stderr)
        return 2
    patch_new_processes()
    # A new interpreter runs the program exactly as `python` would, with the same options.
    before = sys.orig_argv[1 : -len(arguments)]
    options = before[:-2] if before[-2:] == ["-m", "otexact"] else []
    command = [sys.executable, *options, *arguments]
    if os.name == "posix":
        os.execv(sys.executable, command)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
