"""`python -m impurity_im` is the command `impurity-im`."""

from .cli.main import main

raise SystemExit(main())
