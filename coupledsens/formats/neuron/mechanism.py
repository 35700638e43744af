"""One NMODL mechanism as equations: what its states start at, how they change, and what it writes.

NEURON takes a step in two phases: the SOLVE statements, and then the rest of BREAKPOINT. Both are run once, with `$x`
for the value that x had before. What becomes of `$x` says whether x is a constant, a formula or a state, whatever the
text declares it to be.
"""

from __future__ import annotations

import re
from typing import NamedTuple, Protocol

from ...errors import InputError
from ...model.algebra import affine, identical
from ...model.calculus import derivative_along
from ...model.expression import ONE, ZERO, Expr, apply, fold, name, number, substitute, total, walk
from ...model.operations import COMPARISONS
from .interpreter import DRAW, Interpreter, Step, simplified
from .nmodl import Node, Text, kind_of

LANDING = 1e-3  # ms: a state settles on its floor with this time constant, so that its slope has no jump
DT, UNKNOWN = name("#dt"), name("#unknown")
_MOST_INSTANT_STATES = 5  # the formula of an equilibrium grows faster than exponentially


class Host(Protocol):
    """The cell, as one mechanism sees it."""

    label: str

    def shared(self, label: str, at_start: bool) -> Expr | None:
        """The voltage, an ion's variable, the time and so on. None for a variable of the mechanism's own."""

    def parameter(self, label: str, at_start: bool) -> Expr:
        """Only after the start can a played vector change it."""

    def confirmed(self, label: str, formula: Expr) -> Expr:
        """The formula, if NEURON's variable has that value; or else NEURON's numbers."""

    def held(self, formula: Expr, only_whole: bool = False) -> Expr:
        """Its value, if it is one of parameters and the same everywhere. Those can then no longer vary."""

    def is_steady(self, formula: Expr) -> bool:
        """Whether it has one value in each place, whatever the voltage."""


class Noise(NamedTuple):
    """An Ornstein-Uhlenbeck process. With a time constant of 0, it is drawn anew in each of NEURON's steps."""

    variable: str
    mean: Expr
    sd: Expr
    time_constant: Expr


class Equations(NamedTuple):
    """States are named `STATE_SUFFIX`, as in NEURON."""

    states: dict[str, str]  # the name in the text, by symbol
    slopes: dict[str, Expr]
    written: dict[str, Expr]  # currents in mA/cm^2 or nA, and concentrations in mM
    steps: list[Step]
    volumes: dict[str, Expr]
    conserved: list[Expr]
    notes: list[str]
    noises: dict[str, Noise]  # by symbol
    timed: list[tuple[Expr, dict[str, Expr]]]  # a time, and the states' new values


class Mechanism:
    def __init__(self, text: Text, host: Host) -> None:
        if text.unreadable:
            raise InputError(text.unreadable[0])
        self.text, self._host = text, host
        self.changing = text.assigned_from("BreakpointBlock") | {base_of(state) for state in text.states}
        self.set_by_events = text.assigned_from("NetReceiveBlock")
        self.changing |= {*text.ion_values, *self.set_by_events}
        if "v" in self.set_by_events:
            raise InputError("its NET_RECEIVE block sets the voltage")
        self.kept: dict[str, Expr] = {}  # by INITIAL
        self.remembers_dt = False

    def symbol(self, state: str) -> str:
        return re.sub(r"\W+", "_", f"{state}_{self._host.label}").replace("__", "_")

    def start(self) -> dict[str, Expr]:
        """Run INITIAL, and return the concentrations and potentials that it sets."""
        text = self.text
        run = Interpreter(text.blocks, text.constants | {"dt": DT}, self._before_start, self._host.held)
        run.values.update({state: self._before_start(state) for state in text.states})
        run.solve = lambda statement: self._solve(run, statement, True)
        for block in text.initial_blocks:
            run.enter(block.statement_block.statements)
        self.kept = dict(run.values)
        return {label: run.read(label) for label in text.ion_values}

    def _before_start(self, label: str) -> Expr:
        if (shared := self._host.shared(label, True)) is not None:
            return shared
        if label in self.text.states:
            given = f"{base_of(label)}0"
            return self._host.parameter(given, True) if given in self.text.parameters else self.text.states[label]
        is_worked_out = base_of(label) in self.changing and base_of(label) not in self.text.parameters
        return ZERO if is_worked_out else self._host.parameter(label, True)

    def initial(self, label: str) -> Expr:
        """As the text says. It holds `UNKNOWN` if only NEURON can tell."""
        return self.kept[label] if label in self.kept else self._before_start(label)

    def remembered(self, label: str) -> Expr:
        """What a variable that no step changes was left with."""
        if label not in self.kept:
            return self._host.parameter(label, False)
        self.remembers_dt |= DT.name in self.kept[label].names
        return self._host.confirmed(label, self.kept[label])

    def _before_step(self, label: str) -> Expr:
        shared = None if label in self.text.ion_values else self._host.shared(label, False)
        return shared or (name(f"${label}") if base_of(label) in self.changing else self.remembered(label))

    def _solve(self, run: Interpreter, statement: Node, at_start: bool) -> None:
        label = statement.block_name.get_node_name()
        kind, known, before = kind_of(self.text.blocks[label]), len(run.steps), dict(run.values)
        if statement.steadystate is None and not kind.endswith("LinearBlock"):
            run.call(label, [])
            return
        own = run.values.maps[-1]
        own.update({state: name(f"${state}") for state in self.text.states})
        run.call(label, [])
        steps, run.steps = run.steps[known:], run.steps[:known]
        if kind == "DerivativeBlock":
            found = {state: _root(run, state) for state in self.text.states if f"{state}'" in run.values}
        elif at_start:
            found = dict.fromkeys(self.text.states, UNKNOWN)
        elif kind == "KineticBlock" and len(run.conserved) == 1:
            found = {state: run.conserved[0] * share for state, share in _equilibrium(steps).items()}
        else:
            raise InputError(f"the block {label} is solved anew in each step, and has no formula")
        own.update({state: before[state] for state in self.text.states} | found)
        if at_start:  # what the block worked out from the states, it did from values that only NEURON has
            lost = {f"${state}": UNKNOWN for state in self.text.states}
            own.update({key: substitute(value, lost) for key, value in own.items()})

    def equations(self, factor: Expr = ONE, may_draw: bool = False) -> Equations:
        """`factor` scales its currents."""
        text = self.text
        run = Interpreter(text.blocks, text.constants | {"dt": DT}, self._before_step, self._host.held)
        run.values.update({state: name(f"${state}") for state in text.states})
        run.solve = lambda statement: self._solve(run, statement, False)
        body = (
            list(text.blocks["BreakpointBlock"].statement_block.statements) if "BreakpointBlock" in text.blocks else []
        )
        run.may_draw = may_draw
        run.enter([statement for statement in body if _is_solve(statement)])
        run.may_draw, drawn = False, {k: new for k, new in run.values.items() if _draws(new) and "'" not in k}
        run.values.update({label: name(self.symbol(label)) for label in drawn})
        for label in ("v", *(label for ion in text.ions for label in ion.reads)) if text.all_currents else ():
            if label not in text.ion_values:
                run.values.pop(label, None)  # the mechanism has a copy, which NEURON now loads again
        run.enter([statement for statement in body if not _is_solve(statement)])
        for current in text.all_currents:
            run.write(current, factor * run.read(current))
        return _Step(self, run, self._host, drawn).equations()


class _Step:
    """The outcome of one step, with each `$x` resolved."""

    def __init__(self, mechanism: Mechanism, run: Interpreter, host: Host, drawn: dict[str, Expr]) -> None:
        self._mechanism, self._run, self._host, self._drawn = mechanism, run, host, drawn
        self._timed = {label for _, changes in run.timed for label in changes}
        self._notes: list[str] = []
        self._slopes = {label[:-1]: slope for label, slope in run.values.items() if label.endswith("'")}
        for step in run.steps:
            net = run.flux(step.forward, step.reactants) - run.flux(step.backward, step.products)
            for state in (own for own in mechanism.text.states if own in step.reactants or own in step.products):
                change = number(step.products.get(state, 0) - step.reactants.get(state, 0))
                self._slopes[state] = self._slopes.get(state, ZERO) + change * net / self._volume(state)
        self._states = [state for state in mechanism.text.states if self._is_state(state)]
        self._meanings: dict[str, Expr | None] = {}

    def _volume(self, state: str) -> Expr:
        return self._run.values.get(f"#volume {state}", ONE)

    def _after(self, label: str) -> Expr:
        return self._run.values.get(label, name(f"${label}"))

    def _is_state(self, label: str) -> bool:
        after, is_kicked = self._after(label), base_of(label) in self._mechanism.set_by_events or label in self._timed
        if label in self._slopes or (is_kicked and after.name == f"${label}"):
            return True
        return f"${label}" in _where_kept(after, label, ZERO, None).names

    def _meaning(self, label: str) -> Expr:
        if self._is_state(label):
            self._states += [label] * (label not in self._states)
            return name(self._mechanism.symbol(label))
        if label not in self._meanings:
            self._meanings[label], after = None, self._after(label)
            if f"${label}" in after.names:  # some branch leaves it alone, which is no memory if it is always or never
                is_kept = self._resolved(_where_kept(after, label, ONE, ZERO))
                if not self._host.is_steady(is_kept):
                    return self._follower(label, after)
                after = _where_kept(after, label, self._left_with(label, after), None)
            self._meanings[label] = self._resolved(after)
        if (meaning := self._meanings[label]) is None:
            raise InputError(f"the variable {label} is no STATE, and remembers its past")
        return meaning

    def _follower(self, label: str, after: Expr) -> Expr:
        """A variable that some branch holds follows its formula closely in the others."""
        own, tests = name(f"${label}"), [node for node in walk(self._run.values.values()) if node.op in COMPARISONS]
        if any(own.name in test.names for test in tests):
            raise InputError(f"the variable {label} is no STATE, and remembers its past")
        self._slopes[label], self._run.values[label] = (after - own) / number(LANDING), own
        self._notes.append(f"{self._mechanism.symbol(label)} follows its formula with a lag of {LANDING:g} ms")
        return self._meaning(label)

    def _noise(self, label: str) -> Noise:
        """Of x = kept x + level + size * draw, in which `kept` and the others depend on dt."""
        own, draws = name(f"${label}"), [name(draw) for draw in _draws(self._drawn[label])]
        if len(draws) > 1 or (line := affine(self._drawn[label], [own, *draws])) is None:
            raise InputError(f"its random variable {label} is not an Ornstein-Uhlenbeck process")
        kept, level, size = (
            self._decided(self._resolved(x)) for x in (line.slopes.get(own, ZERO), line.constant, line.slopes[draws[0]])
        )
        if kept is ZERO:
            return Noise(label, level, apply("abs", size), ZERO)
        rate = _at_once(-derivative_along(kept, {DT.name: ONE}))
        if _at_once(kept) is not ONE or rate is ZERO:
            raise InputError(f"its random variable {label} is not an Ornstein-Uhlenbeck process")
        mean = _at_once(derivative_along(level, {DT.name: ONE})) / rate
        return Noise(label, mean, apply("abs", size) / apply("sqrt", ONE - kept * kept), ONE / rate)

    def _decided(self, formula: Expr) -> Expr:
        """With the branches that its parameters now take, such as that of `if (tau != 0)`."""
        if formula.op == "where" and (test := self._host.held(formula.args[0])).op == "number":
            return self._decided(formula.args[1 if test.value else 2])
        return apply(formula.op, *map(self._decided, formula.args)) if formula.args else formula

    def _left_with(self, label: str, after: Expr) -> Expr:
        if after.name:
            return self._mechanism.remembered(label)
        start = self._mechanism.initial(label)
        return ZERO if UNKNOWN.name in start.names else start

    def _resolved(self, formula: Expr) -> Expr:
        return substitute(formula, {own: self._meaning(own[1:]) for own in sorted(formula.names) if own[0] == "$"})

    def _now(self, formula: Expr) -> Expr:
        """With no time passed. A state's whole power must be a number, or it would not count channels."""
        updates = {self._after(state): name(f"${state}") for state in self._states}
        formula = fold([formula], lambda node, args: updates.get(node) or (apply(node.op, *args) if args else node))[0]
        formula, symbols = _at_once(self._resolved(formula)), {*map(self._mechanism.symbol, self._states)}

        def combine(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "pow" and args[0].names & symbols:
                args = [args[0], self._host.held(args[1], only_whole=True)]
            return apply(node.op, *args) if args else node

        return fold([formula], combine)[0]

    def equations(self) -> Equations:
        text, symbol, run = self._mechanism.text, self._mechanism.symbol, self._run
        written = {label: self._now(run.read(label)) for label in (*text.all_currents, *text.ion_values)}
        timed = [(self._now(time), {symbol(k): self._now(x) for k, x in new.items()}) for time, new in run.timed]
        slopes = {}
        for state in self._states:  # the list grows while slopes show that other variables are states
            after = self._resolved(self._after(state))
            slopes[symbol(state)] = _slope(name(symbol(state)), after, self._now(self._slopes.get(state, ZERO)))
            self._notes += [f"{symbol(state)} settles on its floor in about {LANDING:g} ms"] * bool(_floor(after))
        read = frozenset[str]().union(*(formula.names for formula in (*written.values(), *slopes.values())))
        if any(label.startswith(DRAW) for label in read):
            raise InputError("it draws random numbers in a rate of change")
        return Equations(
            {symbol(state): state for state in self._states},
            slopes,
            written,
            [step._replace(forward=self._now(step.forward), backward=self._now(step.backward)) for step in run.steps],
            {state: self._now(self._volume(state)) for state in self._states},
            [self._now(whole) for whole in run.conserved],
            self._notes,
            {symbol(label): self._noise(label) for label in self._drawn if symbol(label) in read},
            timed,
        )


def _draws(formula: Expr) -> list[str]:
    return sorted(label for label in formula.names if label.startswith(DRAW))


def base_of(label: str) -> str:
    return label.partition("[")[0]


def _is_solve(statement: Node) -> bool:
    return kind_of(statement) == "ExpressionStatement" and kind_of(statement.expression) == "SolveBlock"


def _where_kept(value: Expr, label: str, kept: Expr, otherwise: Expr | None) -> Expr:
    """With `kept` in the branches that leave the variable as it was, and `otherwise`, if given, in the others."""
    if value.op == "where":
        return apply("where", value.args[0], *(_where_kept(side, label, kept, otherwise) for side in value.args[1:]))
    return kept if value.name == f"${label}" else otherwise or value


def _at_once(expression: Expr) -> Expr:
    return simplified(substitute(expression, {DT.name: ZERO}))


def _floor(updated: Expr) -> Expr | None:
    """Of `if (x < floor) { x = floor }`."""
    test = updated.args[0] if updated.op == "where" else ZERO
    return test.args[1] if test.op in ("lt", "le") and test.args == updated.args[:0:-1] else None


def _slope(state: Expr, updated: Expr, slope: Expr) -> Expr:
    """A state may also be assigned to: by an update over `dt`, whose limit is its slope, or to keep it over a floor."""
    if floor := _floor(updated):
        return apply("max", _slope(state, updated.args[2], slope), (floor - state) / number(LANDING))
    at_once = fold([_at_once(updated)], _without_idle_choice)[0]
    if at_once is not state and not identical(at_once, state):
        raise InputError(f"it assigns to {state.name} in a way that is no rate of change")
    return _at_once(slope + derivative_along(updated, {DT.name: ONE}))


def _without_idle_choice(node: Expr, args: list[Expr]) -> Expr:
    return args[1] if node.op == "where" and args[1] is args[2] else apply(node.op, *args) if args else node


def _root(run: Interpreter, state: str) -> Expr:
    line = affine(run.values.maps[-1].pop(f"{state}'"), [own := name(f"${state}")])
    return -line.constant / line.slopes[own] if line and line.slopes else UNKNOWN


def _equilibrium(steps: list[Step]) -> dict[str, Expr]:
    """The share of each state of one molecule, by eliminating the states in turn."""
    states = list(dict.fromkeys(state for step in steps for side in step[:2] for state in side))
    if len(states) > _MOST_INSTANT_STATES or any([*side.values()] != [1] for step in steps for side in step[:2]):
        raise InputError(f"a STEADYSTATE in BREAKPOINT is read for one molecule of up to {_MOST_INSTANT_STATES} states")
    rates = {(a, b): ZERO for a in states for b in states}
    for step in steps:
        rates[min(step.reactants), min(step.products)] += step.forward
        rates[min(step.products), min(step.reactants)] += step.backward
    for count in range(len(states) - 1, 0, -1):
        last, rest = states[count], states[:count]
        for a in rest:
            rates[a, last] /= total(rates[last, b] for b in rest)
            rates |= {(a, b): rates[a, b] + rates[a, last] * rates[last, b] for b in rest}
    weights = {states[0]: ONE}
    for state in states[1:]:
        weights[state] = total(weight * rates[a, state] for a, weight in weights.items())
    return {state: weight / total(weights.values()) for state, weight in weights.items()}
