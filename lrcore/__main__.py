"""`python -m lrcore` is the `lrcore` command, which lives in `service`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("service", run_name="__main__")
