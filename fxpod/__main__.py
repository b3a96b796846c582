"""python -m fxpod"""

from fxpod.cli.main import main

raise SystemExit(main())
