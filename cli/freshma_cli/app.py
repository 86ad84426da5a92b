"""The commands. Each imports its own needs when it runs, so that `--help` and `list` start at once."""

from collections.abc import Callable

import typer

from freshma_cli.commands import learning, listing, planning, studies
from freshma_cli.display.output import command

app = typer.Typer(
    help="Solve multiple-access protocols exactly, train agents on them, and measure the gap.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

COMMANDS: dict[str, Callable[..., None]] = {
    "list": listing.list_environments,
    "solve": planning.solve,
    "evaluate": planning.evaluate,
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
    app.command(name)(command(function))
