"""Prints a line for every fourth item of work, as a container logs its requests. Usage: printer.py PAGE"""

import sys

from program import ITEM_S, export, work

done = 0
while True:
    work(4 * ITEM_S)
    done += 1
    print("done", flush=True)
    if done % 4 == 0:
        export(sys.argv[1], [done] + [0] * 9, 0.0)
