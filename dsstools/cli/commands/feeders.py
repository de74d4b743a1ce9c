"""`dsstools feeders`."""

from typing import Annotated

import typer

from dsstools.cli.console import print_json


def feeders(
    json: Annotated[bool, typer.Option("--json", help="Print the list as JSON.")] = False,
) -> None:
    """List the feeders that can be used by name.

    EPRI's feeders are downloaded on first use, unless DSSTOOLS_FEEDERS names a folder that has
    them.

    Example: dsstools feeders
    """
    from dsstools.feeder import catalog

    table = catalog.feeders()
    if json:
        print_json(table)
        return
    for name, description, availability in table.itertuples():
        print(f"{name:<19}{availability:<13}{description}")
