"""`python -m toolkit` is the command `caretwin`."""

from toolkit.cli import main

raise SystemExit(main())
