"""The command line: parse, call the API, print."""

from capmodel.cli.commands import app


def main() -> None:
    app(prog_name="capmodel")
