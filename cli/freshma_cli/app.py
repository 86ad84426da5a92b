"""The commands. Each imports its own needs when it runs, so that `--help` and `list` start at once."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from freshma_cli.commands import learning, listing, planning, studies, tradeoffs
from freshma_cli.display.output import command, survive_any_encoding


class _Group(TyperGroup):
    def main(self, *arguments: Any, **options: Any) -> Any:
        survive_any_encoding()
        return super().main(*arguments, **options)


class _Command(TyperCommand):
    """Refuses a repeated option that takes one value, where Typer would keep the last in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(args=list(args))[2]
        for option in given:
            if given.count(option) > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                several = " `freshma compare` takes several." if option.name in ("policy", "algo") else ""
                ctx.fail(f"{option.opts[0]} is given more than once, and takes one value. Keep one.{several}")
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=_Group,
    help="Solve multiple-access protocols exactly, train agents on them, and measure the gap.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"freshma {importlib.metadata.version('freshma')}")
        raise typer.Exit


@app.callback()
def _own_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


COMMANDS: dict[str, Callable[..., None]] = {
    "list": listing.list_environments,
    "solve": planning.solve,
    "bracket": planning.bracket,
    "tradeoff": tradeoffs.tradeoff,
    "evaluate": planning.evaluate,
    "explain": planning.explain,
    "train": learning.train,
    "compare": learning.compare,
    "simulate": planning.simulate,
    "analyze": planning.analyze,
    "figures": studies.figures,
    "benchmark": studies.benchmark,
    "sweep": studies.sweep,
    "report": studies.report,
}
for name, function in COMMANDS.items():
    app.command(name, cls=_Command)(command(function))
