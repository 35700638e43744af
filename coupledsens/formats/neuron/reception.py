"""A point process's NET_RECEIVE block, its `net_send` and its `at_time`, as the machine of a model's synapse."""

from __future__ import annotations

from typing import NamedTuple

from ...errors import InputError
from ...model.algebra import affine
from ...model.expression import ONE, TIME, ZERO, Expr, apply, name, number
from .carrier import Carrier
from .interpreter import SENT, Interpreter
from .mechanism import DT, UNKNOWN, Equations, Mechanism, base_of
from .nmodl import Node, kind_of

_FLAG = name("flag")
_TIMED = 1e6  # the first of the flags that stand for a time


class Reception(NamedTuple):
    arguments: list[str]  # which each connection holds; the first is its weight
    memory: dict[str, Expr]  # of the point process, at the start
    updates: dict[str, Expr]  # of both
    kicks: dict[str, Expr]  # the new value, by a state's symbol
    sends: list[dict[str, Expr]]
    first_events: list[dict[str, Expr]]
    starts: dict[str, Expr]  # of the arguments that its own INITIAL works out from something

    @property
    def only_adds(self) -> bool:
        lines = {symbol: affine(new, [name(symbol)]) for symbol, new in self.kicks.items()}
        return all(line and line.slopes.get(name(symbol)) is ONE for symbol, line in lines.items())


def _sends(values: dict[str, Expr]) -> list[dict[str, Expr]]:
    found: dict[str, dict[str, Expr]] = {}
    for key, value in values.items():
        if key.startswith(SENT):
            found.setdefault(key.split()[1], {})[key.split()[2]] = value
    return list(found.values())


def _local(label: str) -> str:
    return label.replace("[", "_").replace("]", "")


def _is_initial(statement: Node) -> bool:
    return kind_of(getattr(statement, "expression", statement)) == "InitialBlock"


def _starts(mechanism: Mechanism, host: Carrier, blocks: list[Node], arguments: list[str]) -> dict[str, Expr]:
    text, values = mechanism.text, {label: name(label) for label in arguments}
    run = Interpreter(text.blocks, text.constants | {"dt": DT}, mechanism.initial, host.held)
    try:
        for block in blocks:
            values = run.enter(block.statement_block.statements, values)
    except InputError:
        return dict.fromkeys(arguments[1:], UNKNOWN)
    return {label: values[label] for label in arguments if values[label].names and values[label] is not name(label)}


def reception(mechanism: Mechanism, host: Carrier, equations: Equations) -> Reception:
    text, block = mechanism.text, mechanism.text.blocks.get("NetReceiveBlock")
    flowing = {state: symbol for symbol, state in equations.states.items() if equations.slopes[symbol] is not ZERO}
    arguments, memory = [own.get_node_name() for own in block.parameters] if block else [], dict[str, Expr]()

    def outside(label: str) -> Expr:
        if label in flowing:
            return name(flowing[label])
        if base_of(label) in mechanism.set_by_events:
            memory.setdefault(_local(label), host.confirmed_start(label, mechanism.initial(label)))  # type: ignore[attr-defined]
            return name(_local(label))
        if base_of(label) in mechanism.changing:
            return name(f"${label}")
        return {"t": TIME, "flag": _FLAG}.get(label) or host.shared(label, False) or mechanism.remembered(label)

    run = Interpreter(text.blocks, text.constants | {"dt": DT}, outside, host.held)
    body = list(block.statement_block.statements) if block else []
    linked = run.enter([own for own in body if not _is_initial(own)], {label: name(label) for label in arguments})
    after = {label: new for label, new in run.values.items() if base_of(label) in mechanism.set_by_events}
    kicks = {symbol: after[state] for symbol, state in equations.states.items() if state in after}
    updates = {label: linked[label] for label in arguments} | {
        _local(k): x for k, x in after.items() if k not in flowing
    }
    sends, first_events = _sends(dict(run.values)), _sends(mechanism.kept)
    if equations.timed:  # such an event is not for NET_RECEIVE
        is_timed = apply("ge", _FLAG, number(_TIMED))
        kicks = {symbol: apply("where", is_timed, name(symbol), new) for symbol, new in kicks.items()}
        updates = {label: apply("where", is_timed, name(label), new) for label, new in updates.items()}
        sends = [send | {"when": apply("where", is_timed, ZERO, send["when"])} for send in sends]
    for index, (time, changes) in enumerate(equations.timed):
        first_events.append({"when": apply("ge", time, ZERO), "delay": time, "flag": (flag := number(_TIMED + index))})
        for symbol, new in changes.items():
            kicks[symbol] = apply("where", apply("eq", _FLAG, flag), new, kicks.get(symbol, name(symbol)))
    kicks = {symbol: _as_line(symbol, new) for symbol, new in kicks.items()}
    needed = frozenset[str]().union(*(x.names for x in (*kicks.values(), *(x for own in sends for x in own.values()))))
    while more := {other for label in needed & updates.keys() for other in updates[label].names} - needed:
        needed |= more
    updates = {label: new for label, new in updates.items() if label in needed and new is not name(label)}
    read = needed.union(*(new.names for new in updates.values()))
    for label in sorted(read):
        is_foreign = label in equations.states and any(
            label in x.names for k, x in (kicks | updates).items() if k != label
        )
        if is_foreign or label == "V" or label[0] == "$" or label in host.cell.ions.live:
            raise InputError(f"an event's effect depends on {label.lstrip('$')}, which changes between events")
    starts = _starts(mechanism, host, [getattr(own, "expression", own) for own in body if _is_initial(own)], arguments)
    memory, starts = ({label: x for label, x in own.items() if label in read} for own in (memory, starts))
    return Reception(arguments, memory, updates, kicks, sends, first_events, starts)


def _as_line(symbol: str, new: Expr) -> Expr:
    """With any choice moved inside, so that it is plainly scale * x + amount."""

    def parts(node: Expr) -> tuple[Expr, Expr]:
        if node.op == "where" and symbol not in node.args[0].names:
            sides = zip(parts(node.args[1]), parts(node.args[2]), strict=True)
            scale, amount = (yes if yes is no else apply("where", node.args[0], yes, no) for yes, no in sides)
            return scale, amount
        if symbol in node.names and node.op in ("add", "sub"):
            scale, amount = (apply(node.op, *pair) for pair in zip(*map(parts, node.args), strict=True))
            return scale, amount
        if (line := affine(node, [name(symbol)])) is None:
            raise InputError(f"an event changes {symbol} in a way that is not linear in it")
        return line.slopes.get(name(symbol), ZERO), line.constant

    scale, amount = parts(new)
    return scale * name(symbol) + amount
