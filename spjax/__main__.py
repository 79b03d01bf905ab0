import sys

from spjax.cli import main

sys.exit(main())
