"""One of a Slurm step's two ranks. They work unequally, and spin at a barrier. Usage: ranks.py PAGE"""

import ctypes
import mmap
import os
import sys

from program import export

rank, work = int(os.environ["SLURM_PROCID"]), ctypes.CDLL("/lab/spin.so").work
with open(f"{sys.argv[1]}.barrier", "r+b") as file:
    turns = memoryview(mmap.mmap(file.fileno(), 16)).cast("Q")
while True:
    work(20_000_000 if (turns[rank] + rank) % 2 else 12_000_000)
    turns[rank] += 1
    while turns[1 - rank] < turns[rank]:
        work(50_000)
    if not rank and turns[0] % 4 == 0:
        export(sys.argv[1], [turns[0]] + [0] * 9, 0.0)
