"""The `freshma` command."""

import atexit
import gc

__all__ = ["main"]


def main() -> None:
    from freshma_cli.app import app

    # The collections at exit would take up to a second to scan what compiling left behind.
    atexit.register(gc.freeze)
    app(prog_name="freshma")
