"""`python -m se23_estimator`."""

import sys

from .cli import main

sys.exit(main())
