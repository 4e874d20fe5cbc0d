"""The `bmsd` command. A subcommand's module is imported only when it runs, so that help is instant."""

import sys
from importlib import import_module

from bmsd import __version__
from bmsd.errors import InputError, naming_files, suggestion

# Each is `command` in the module of the same name.
COMMANDS = {
    "demo": "Run the service against a simulated vehicle, with the dashboard.",
    "sample": "Simulate a drive, and save it as a CAN log and a table to try bmsd on.",
    "init": "Draft a configuration from a DBC file and a log, or from a decoded table.",
    "check": "Validate a configuration, its mapping and this computer.",
    "replay": "Run a recorded log or a decoded table through bmsd and write a report.",
    "learn": "Make a cell file from the pack's own logs, or the service's record.",
    "run": "Run the service.",
    "install": "Install or upgrade the systemd service.",
    "events": "Read the log book.",
    "clear-faults": "Release latched faults whose cause is gone.",
    "simulate": "Run a scenario in closed loop, with the truth beside each estimate.",
    "identify": "Make a cell file from laboratory tests.",
    "estimate": "Run the estimator on single-cell laboratory files.",
}
BAD_INPUT = 2
INTERRUPTED = 130


def main() -> None:
    try:
        with naming_files():
            _dispatch(sys.argv[1:])
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _dispatch(arguments: list[str]) -> None:
    name, *rest = arguments or ["--help"]
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:<14}{summary}" for command, summary in COMMANDS.items())
        print(f"Usage: bmsd COMMAND [OPTIONS]\n\n{listing}\n\n`bmsd COMMAND --help` lists a command's options.")
    elif name == "--version":
        print(f"bmsd {__version__}")
    elif name in COMMANDS:
        _run(name, rest)
    else:
        raise InputError(f"bmsd has no command `{name}`.{suggestion(name, COMMANDS) or ' See `bmsd --help`.'}")


def _run(name: str, arguments: list[str]) -> None:
    import typer

    module = import_module(f"bmsd.cli.{name.replace('-', '_')}")
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(help=COMMANDS[name], context_settings={"help_option_names": ["-h", "--help"]})(module.command)
    typer.main.get_command(app)(arguments, prog_name=f"bmsd {name}")
