"""One rank of `ranks.Team`. It calls the functions that it is sent, until the other end closes."""

import gc
import os
import runpy
import sys
import warnings
from multiprocessing.connection import Client

from mpi4py import MPI

with Client(sys.argv[1]) as connection:
    while True:
        try:
            folder, source, name, arguments = connection.recv()
        except EOFError:
            break
        os.chdir(folder)
        with warnings.catch_warnings():
            result = runpy.run_path(source)[name](*arguments)
        connection.send((MPI.COMM_WORLD.rank, result))
        # Each mesh holds communicators, of which MPI has only so many.
        gc.collect()
