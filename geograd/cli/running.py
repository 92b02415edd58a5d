"""The surroundings of a running command: threads or a cluster, signals, and exit codes."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from geograd.cli.console import Console, JsonConsole
from geograd.common.errors import GeogradError, GeogradWarning, warn
from geograd.common.progress import displayed
from geograd.common.threads import workers
from geograd.common.version import __version__

BAD_INPUT = 2
FAILED = 1


class _Stopped(KeyboardInterrupt):
    """A signal asked the command to stop. Unwinding removes whatever was half written."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def running(progress: str = "auto", threads: int | None = None) -> Iterator[Console]:
    """Run the block as a command: a failure becomes one message and an exit code."""
    console = JsonConsole() if progress == "json" else Console(bars=progress == "auto")
    try:
        with _stoppable(), _reporting(console), displayed(console.progress), workers(threads):
            console.event("start", version=__version__)
            yield console
    except GeogradError as error:
        console.say("error", str(error))
        sys.exit(BAD_INPUT)
    except MemoryError:
        console.say("error", "Out of memory. Try a coarser --resolution or fewer --workers.")
        sys.exit(FAILED)
    except OSError as error:
        console.say("error", str(error))
        sys.exit(FAILED)
    except _Stopped as stopped:
        console.say("error", "Stopped before the end.")
        # An ordinary exit would wait for the worker threads to finish their blocks.
        os._exit(128 + stopped.number)


@contextmanager
def _stoppable() -> Iterator[None]:
    def stop(number: int, frame: object) -> None:
        for each in previous:
            signal.signal(each, signal.SIG_DFL)  # a second signal does not wait for the clean-up
        raise _Stopped(number)

    names = ["SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"]
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # Signals that the parent chose to ignore, as nohup does, stay ignored.
    previous = {
        number: signal.signal(number, stop)
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)


@contextmanager
def _reporting(console: Console) -> Iterator[None]:
    """Show each warning as one line, as it comes."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        console.say("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", GeogradWarning)
        warnings.showwarning = show
        yield


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send dask's work inside the block to the scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise GeogradError(
            "--scheduler needs dask. Install it with: pip install 'dask[array,distributed]'"
        ) from None
    try:
        # A default client that fails to connect would stay dask's default.
        Client(address, set_as_default=False).close()
    except (OSError, ValueError) as error:
        raise GeogradError(
            f"No dask scheduler answered at {address} ({error}). "
            "Check the address, or leave out --scheduler to work on this computer."
        ) from None
    with Client(address) as client:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. The work will wait for one.")
        yield
