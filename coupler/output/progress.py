"""How far a run has come: a bar on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coupler.running.driver import Driver

log = logging.getLogger("coupler")


@contextmanager
def progress(driver: Driver) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step."""
    if driver.team.rank or not log.isEnabledFor(logging.INFO):
        yield lambda: None
    elif log.level and sys.stdout.isatty():  # a caller in Python who has not asked for news gets no bar
        with _bar(driver) as update:
            yield update
    else:
        yield _lines(driver)


@contextmanager
def _bar(driver: Driver) -> Iterator[Callable[[], None]]:
    from rich.progress import Progress

    with Progress(refresh_per_second=4) as bar:
        task = bar.add_task(str(driver.now), total=driver.steps, completed=driver.steps_done)
        yield lambda: bar.update(task, completed=driver.steps_done, description=str(driver.now))


def _lines(driver: Driver) -> Callable[[], None]:
    """A line for each tenth of the run, and at least one a minute."""
    began = said = time.monotonic()

    def update() -> None:
        nonlocal said
        done, steps, now = driver.steps_done, driver.steps, time.monotonic()
        if 10 * done // steps > 10 * (done - 1) // steps or now > said + 60:
            log.info(f"{100 * done // steps:3d} %  {driver.now}  step {done} of {steps}  {now - began:.1f} s")
            said = now

    return update
