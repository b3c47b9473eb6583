"""A street whose nodes have run, and the command line in a process to which something happens."""

import ctypes
import errno
import io
import multiprocessing
import os
import resource
import shutil
import sys
from itertools import count

from tests.conftest import Ended
from wattmesh._cli.main import main

KILLED = 137


def hampered(hamper, *arguments):
    """`hamper` is called in the process that then runs the command."""

    def run():
        sys.argv, sys.stderr = ["wattmesh", *map(str, arguments)], io.StringIO()
        hamper()
        try:
            main()
        except SystemExit as ended:
            errors.put(sys.stderr.getvalue())
            os._exit(ended.code or 0)

    errors = multiprocessing.SimpleQueue()
    (process := multiprocessing.get_context("fork").Process(target=run)).start()
    process.join(60)
    assert process.exitcode == KILLED or not errors.empty(), "it ended with a traceback"
    return Ended(process.exitcode, "", "" if errors.empty() else errors.get())


def at_change(number, *, kill):
    """The disk fails, or the process dies, at that one of the calls which make a change count."""

    def failing(call, calls):
        def counted(*arguments, **options):
            if next(calls) != number:
                return call(*arguments, **options)
            if kill:
                os._exit(KILLED)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        return counted

    def hamper():
        calls = count()
        for name in ("fsync", "rename", "replace", "link"):
            setattr(os, name, failing(getattr(os, name), calls))

    return hamper


def with_room_for(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def without_privileges():
    """Permissions then bind root too."""
    version_3_of_this_process, no_capabilities = (ctypes.c_uint32 * 2)(0x20080522), (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset(version_3_of_this_process, no_capabilities) == 0


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def put_back(original, folder):
    shutil.rmtree(folder, ignore_errors=True)
    return shutil.copytree(original, folder)
