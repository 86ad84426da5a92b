"""The `freshma` command."""

import sys

__all__ = ["main"]


def main() -> None:
    if sys.argv[1:] == ["list"]:
        # There is nothing to parse, and Typer's validators take longer to load than the whole listing.
        from freshma_cli.listing import list_environments

        return list_environments()

    from freshma_cli.app import app

    app(prog_name="freshma")
