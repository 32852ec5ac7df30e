"""The command line: parse, call the API, print."""

import gc

from capmodel.cli.commands import app


def main() -> None:
    # The libraries make a great many lasting objects. Looking through them for garbage, as they are imported
    # and again on exit, takes a good part of a short run.
    gc.set_threshold(100_000)
    try:
        app(prog_name="capmodel")
    finally:
        gc.freeze()
