"""Where the command `caretwin` starts. It imports next to nothing until it can catch Ctrl-C."""

import sys
from collections.abc import Sequence

from toolkit.importing import imported

INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return imported("toolkit.commands").run(argv)
    except KeyboardInterrupt:
        print("caretwin: interrupted", file=sys.stderr)
        return INTERRUPTED
