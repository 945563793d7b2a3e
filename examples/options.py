"""The command line that the examples share."""

import argparse
from pathlib import Path


def parse_options(description: str | None, picture: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="run in a few seconds")
    parser.add_argument("--output", type=Path, default=Path(picture), help="where the picture goes")
    return parser.parse_args()
