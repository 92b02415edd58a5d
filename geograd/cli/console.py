"""What a command says while it works: lines for a person, or JSON events for a program."""

import json
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import click

from geograd.common.progress import Advance, bar


class Console:
    """Plain lines on standard error, under a progress bar if that is a terminal."""

    def __init__(self, bars: bool = True) -> None:
        self._bars = bars
        self.said: set[str] = set()
        self.shown: list[str] = []  # the lines left on the screen

    def progress(self, title: str, total: int) -> AbstractContextManager[Advance]:
        return bar(title, total, delay=0) if self._bars else nullcontext(lambda: None)

    def event(self, event: str, **fields: Any) -> None:
        """Something that only a program needs to be told."""

    def say(self, kind: str, message: str) -> None:
        """Show a note, warning or error, unless it has been shown already."""
        if message not in self.said:
            self.said.add(message)
            self._show(kind, message)

    def _show(self, kind: str, message: str) -> None:
        from tqdm import tqdm

        self.shown.append(f"{kind.capitalize()}: {message}")
        with tqdm.external_write_mode(file=sys.stderr):
            click.echo(self.shown[-1], err=True)


class JsonConsole(Console):
    """One JSON object a line on standard error."""

    @contextmanager
    def progress(self, title: str, total: int) -> Iterator[Advance]:
        steps = percent = 0

        def report(reached: int) -> None:
            nonlocal percent
            if reached > percent:
                percent = reached
                self.event("progress", task=title, percent=percent)

        def advance() -> None:
            nonlocal steps
            steps += 1
            report(min(99, 100 * steps // max(total, 1)))

        self.event("progress", task=title, percent=0)
        yield advance
        report(100)

    def event(self, event: str, **fields: Any) -> None:
        click.echo(json.dumps({"event": event, **fields}), err=True)

    def _show(self, kind: str, message: str) -> None:
        self.event(kind, message=message)
