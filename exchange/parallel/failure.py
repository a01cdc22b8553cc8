"""End all ranks when one fails: with one message, and without hanging on a rank that does not answer."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from exchange.parallel.team import Team

ROLL_CALL = 3.0  # seconds for busy ranks to notice
TIDYING = 30.0  # seconds for ranks that have noticed to close their files


class Verdict(NamedTuple):
    report: Any
    is_ours: bool
    all_answered: bool


def agree(team: Team, report: Any) -> Verdict:
    """Choose one failure among all. A rank that has failed gives its `report`, and one that was abandoned None."""
    from mpi4py import MPI

    team.line.broken = True
    comm, status = team.line.comm, MPI.Status()
    # A failure that follows news of another is probably its consequence.
    heard = {} if report is None or comm.Iprobe() else {team.rank: report}
    sending = [comm.isend(report, rank) for rank in range(team.size) if heard and rank != team.rank]
    mine, lowest = np.array([team.rank if heard else team.size]), np.array([team.size])
    roll_call = comm.Iallreduce(mine, lowest, MPI.MIN)

    def settled() -> bool:
        MPI.Request.Testall(sending)
        while arrived := comm.improbe(status=status):
            heard[status.source] = arrived.recv()
        return roll_call.Test() and int(lowest[0]) in heard

    all_answered = _poll(settled, ROLL_CALL)
    _KEPT.append((mine, lowest, sending))
    return Verdict(heard[min(heard)], min(heard) == team.rank, all_answered)


_KEPT: list[Any] = []  # buffers that MPI may still write to


def end_job(team: Team, status: int, patience: float) -> NoReturn:
    """Give the other ranks `patience` seconds to get here too, and then end them all with an exit status."""
    sys.stdout.flush()
    sys.stderr.flush()
    _poll(team.line.comm.Ibarrier().Test, patience)
    time.sleep(0.3)  # the launcher drops output that it has not yet passed on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # or every rank adds MPI's own remark to our one message
    team.line.comm.Abort(status)
    os._exit(status)


def _poll(done: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (finished := done()) and time.monotonic() < deadline:
        time.sleep(0.002)
    return finished
