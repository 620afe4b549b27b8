"""Where the command `caretwin` starts."""

from collections.abc import Sequence

from toolkit import commands


def main(argv: Sequence[str] | None = None) -> int:
    return commands.run(argv)
