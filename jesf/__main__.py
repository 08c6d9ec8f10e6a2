import sys

from jesf.cli.commands import main

sys.exit(main())
