"""Inputs within a stretch of flow, wherever in it their points and events fall.

While the flow runs, a signal has its exact mean over the stretch, and a kicked variable has the share of the kick that
the time after it is of the stretch. The rest comes when the flow is done. So no brief pulse is lost, and a path
changes smoothly with the time of an event.
"""

from __future__ import annotations

from ...compiler.intrinsics import any_lane
from ...compiler.kernel import compiled, inlined
from ..inputs.drive import level_at, next_kick, next_point, pass_point
from .block import Block, paths_in


@compiled
def begin_inputs(block: Block) -> None:
    for lane in range(block.lanes):
        block.due[0, lane] = next_kick(block.drive, block.first_row[0] + lane) if lane < paths_in(block) else 1e300
    _show_signals(block, 0.0)


@inlined
def before_flow(block: Block, t: float, end: float) -> None:
    if len(block.drive.signals):
        _average_signals(block, t, end)
    if any_lane(block.due[0] < end):
        _begin_kicks(block, t, end)


@inlined
def after_flow(block: Block, end: float) -> None:
    if len(block.drive.signals):
        _show_signals(block, end)
    if any_lane(block.due[0] < end):
        _finish_kicks(block, end)


@inlined
def _set_signal(block: Block, signal: int) -> None:
    """From the first of the `gathered` rows."""
    for lane in range(paths_in(block), block.lanes):
        block.gathered[0, lane] = block.gathered[0, 0]
    for i in range(block.drive.signals[signal].first_target, block.drive.signals[signal].stop_target):
        block.state[block.drive.targets[i]] = block.gathered[0]


@compiled
def _average_signals(block: Block, t: float, end: float) -> None:
    drive = block.drive
    for signal in range(len(drive.signals)):
        for lane in range(paths_in(block)):
            row, reached, integral = block.first_row[0] + lane, t, 0.0
            while next_point(drive, row, signal) < end:
                point = next_point(drive, row, signal)
                integral += (point - reached) * level_at(drive, row, signal, 0.5 * (reached + point))
                reached = point
                pass_point(drive, row, signal)
            last = level_at(drive, row, signal, 0.5 * (reached + end))
            block.gathered[0, lane] = last if reached == t else (integral + (end - reached) * last) / (end - t)
        _set_signal(block, signal)


@compiled
def _show_signals(block: Block, t: float) -> None:
    for signal in range(len(block.drive.signals)):
        for lane in range(paths_in(block)):
            block.gathered[0, lane] = level_at(block.drive, block.first_row[0] + lane, signal, t)
        _set_signal(block, signal)


@compiled
def _begin_kicks(block: Block, t: float, end: float) -> None:
    drive = block.drive
    for lane in range(paths_in(block)):
        queue = drive.queues[block.first_row[0] + lane]
        for i in range(queue.next, queue.stop if block.due[0, lane] < end else 0):
            kick = drive.kicks[i]
            if kick.time >= end:
                break
            change = (kick.scale - 1.0) * (block.state[kick.target, lane] + block.owed[kick.target, lane]) + kick.amount
            early = change * (end - kick.time) / (end - t)
            block.state[kick.target, lane] += early
            block.owed[kick.target, lane] += change - early


@compiled
def _finish_kicks(block: Block, end: float) -> None:
    drive = block.drive
    for lane in range(paths_in(block)):
        row = block.first_row[0] + lane
        while block.due[0, lane] < end:
            target = drive.kicks[drive.queues[row].next].target
            block.state[target, lane] += block.owed[target, lane]
            block.owed[target, lane] = 0.0
            drive.queues[row].next += 1
            block.due[0, lane] = next_kick(drive, row)
