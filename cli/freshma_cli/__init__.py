"""The `freshma` command."""

__all__ = ["main"]


def main() -> None:
    from freshma_cli.app import app

    app(prog_name="freshma")
