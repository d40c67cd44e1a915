"""`python -m lrcore` is the `lrcore` command, which lives in `service`."""

import os
import runpy
import sys

if __name__ == "__main__":
    # `-m` put the working folder first, and a `service` there may be anybody's.
    if os.getcwd() != os.path.dirname(os.path.dirname(os.path.realpath(__file__))):
        sys.path = [entry for entry in sys.path if entry != os.getcwd()]
    runpy.run_module("service", run_name="__main__")
