"""dvfsd restore"""

from pathlib import Path

import click

from dvfsd.cli._options import json_option, print_json
from dvfsd.core.errors import DvfsdError
from dvfsd.linux.knobs.lock import AlreadyRunningError
from dvfsd.linux.knobs.restore import Outcome, restore


@click.command("restore")
@click.option("--reset", is_flag=True, help="Set the journal aside, and open every policy to its hardware limits.")
@click.option("--if-stopped", is_flag=True, help="Do nothing, successfully, while a dvfsd is running.")
@json_option
@click.pass_obj
def command(root: Path, reset: bool, if_stopped: bool, as_json: bool) -> None:
    """Put back the settings that a killed dvfsd changed and still owns. It is safe to repeat.

    \b
    Examples:
      sudo dvfsd restore
      sudo dvfsd restore --reset    # only if the journal is damaged
    """
    try:
        outcome = restore(root, reset=reset)
    except AlreadyRunningError:
        if not if_stopped:
            raise
        outcome = Outcome([], [], [], [])
    if as_json:
        print_json(outcome._asdict())
    elif not (outcome.restored or outcome.owed or outcome.failed):
        click.echo("Nothing to restore.")
    else:
        owed = f"; {len(outcome.owed)} offline, to be restored on return" if outcome.owed else ""
        click.echo(f"Policies restored: {len(outcome.restored)}{owed}.")
    if outcome.failed:
        raise DvfsdError(
            f"{outcome.failed[0]}. {len(outcome.failed)} still owed; remove the cause and run this again."
        )
