"""Run a Python program with POT's exact solvers replaced by otexact's, in its workers too.

usage: python -m otexact script.py [arguments]
       python -m otexact -m module [arguments]
       python -m otexact -c code [arguments]
"""

import itertools
import os
import signal
import subprocess
import sys

from otexact.pot.workers import patch_new_processes

# The interpreter's short options that take a value. After the first two, no option follows.
_ENDING, _WITH_VALUE = "cm", "cmWX"


def _split_options(words: list[str]) -> tuple[list[str], str]:
    """The interpreter's options before the program that `words` name, and their plain letters."""
    options, letters, rest = [], "", iter(words)
    for word in rest:
        if word in ("-", "--") or not word.startswith("-"):
            break
        if word.startswith("--"):
            options += [word, next(rest, "")] if word == "--check-hash-based-pycs" else [word]
            continue
        flags = "".join(itertools.takewhile(lambda x: x not in _WITH_VALUE, word[1:]))
        letters, valued = letters + flags, word[1 + len(flags) :]
        if valued and valued[0] in _ENDING:
            options += [f"-{flags}"] if flags else []
            break
        options += [word, next(rest, "")] if len(valued) == 1 else [word]
    return options, letters


def run_as_child(command: list[str]) -> int:
    """Windows cannot replace a process. Ctrl-C reaches both, and the child decides what it does."""
    # Unlike ignoring a signal, handling it is not inherited.
    for name in {"SIGINT", "SIGBREAK"} & vars(signal).keys():
        signal.signal(getattr(signal, name), lambda *_: None)
    status = subprocess.call(command)
    # Windows reports a crash or Ctrl-C by an unsigned number, but `sys.exit` takes a signed one.
    return status - 2**32 if status >= 2**31 else status


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__, end="", file=sys.stdout if arguments else sys.stderr)
        return 0 if arguments else 2
    options, letters = _split_options(sys.orig_argv[1:])
    if set(letters + _split_options(arguments)[1]) & set("IES"):
        print("otexact cannot patch POT under Python's -I, -E or -S", file=sys.stderr)
        return 2
    patch_new_processes()
    # A new interpreter runs the program exactly as `python` would, with the same options.
    command = [sys.executable, *options, *arguments]
    if os.name == "posix":
        os.execv(sys.executable, command)
    return run_as_child(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
