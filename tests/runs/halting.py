"""The command line, halted at a known point: `halting.py STAGE BLOCKS ARGUMENT...`.

Once that many blocks of the stage are done it prints a line, and goes on when it reads one.
"""

import sys

from dcf.cli import main
from dcf.execution import tasks
from dcf.execution.progress import LogLines

if __name__ == "__main__":
    stage, blocks = sys.argv.pop(1), int(sys.argv.pop(1))

    def update(self, name, step, done, total):
        global stage
        if name == stage and total is not None and done >= blocks:
            stage = None
            print("halted", flush=True)
            sys.stdin.readline()

    LogLines.update = update
    tasks.STORE_CELLS = 128  # So that a tiny trial's ingest has several blocks too.
    main()
