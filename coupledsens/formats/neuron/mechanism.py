"""One NMODL mechanism as equations: what its states start at, how they change, and what it writes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from neuron.nmodl import dsl

from ...errors import InputError
from ...model.algebra import affine
from ...model.calculus import derivative_along
from ...model.expression import ONE, ZERO, Expr, apply, fold, name, number, substitute
from ..constants import AVOGADRO, BOLTZMANN, ELEMENTARY_CHARGE, FARADAY, GAS_CONSTANT
from .interpreter import Interpreter, Node, Step, kind_of, simplified, text_of

LANDING = 1e-3  # ms: a state settles on its floor with this time constant, so that its slope has no jump
_DT = "#dt"
_CONSTANTS = {"faraday": FARADAY, "k-mole": GAS_CONSTANT, "pi": math.pi, "e": ELEMENTARY_CHARGE, "k": BOLTZMANN}
_CONSTANTS |= {"R": GAS_CONSTANT, "mole": AVOGADRO, "avogadro": AVOGADRO, "boltzmann": BOLTZMANN}
_UNIT = r"(\d[\d.e]*)? ?(kilo|milli|mV-)?(coul(?:ombs?)?|joules?)?(?:/(?:degC|degK|kelvin|K))?(?:/mole?)?"
_PREFIXES = {None: 1.0, "kilo": 1e3, "milli": 1e-3, "mV-": 1e-3}
_CALLABLE = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock", "LinearBlock")
_DECLARATIONS = ("Model", "IndependentBlock", "UnitState", "LineComment", "BlockComment", "Define", "Verbatim")
_DECLARATIONS += ("ParamBlock", "AssignedBlock", "LocalListStatement")  # type: ignore[assignment]


class Ion(NamedTuple):
    name: str
    writes: list[str]


class Equations(NamedTuple):
    """States are named `STATE_SUFFIX`, as in NEURON."""

    slopes: dict[str, Expr]
    written: dict[str, Expr]  # currents in mA/cm^2, and concentrations in mM
    steps: list[Step]


class Mechanism:
    def __init__(self, suffix: str, text: str) -> None:
        try:
            program = dsl.NmodlDriver().parse_string(text.replace("\r", ""))
        except RuntimeError as error:
            raise InputError(f"NEURON's parser cannot read its text: {str(error).splitlines()[0]}") from None
        self.suffix, self.ions, self.currents, self.states = suffix, list[Ion](), list[str](), list[str]()
        self.units: dict[str, str] = {}
        self._blocks: dict[str, Node] = {}
        self._constants: dict[str, Expr] = {}
        for block in program.blocks:
            self._declare(block)
        self.initial: dict[str, Expr] = {}
        self.is_steady_at_start, self.start_equations = False, list[Expr]()

    def symbol(self, state: str) -> str:
        return re.sub(r"\W+", "_", f"{state}_{self.suffix}").replace("__", "_")

    def _declare(self, block: Node) -> None:
        kind = kind_of(block)
        for entry in [*getattr(block, "statements", ())] if kind == "ParamBlock" else ():
            self.units[entry.get_node_name()] = "" if entry.unit is None else entry.unit.get_node_name()
        if kind in (*_CALLABLE, "InitialBlock", "BreakpointBlock"):
            self._blocks[block.get_node_name() if kind in _CALLABLE else kind] = block
        elif kind == "NeuronBlock":
            for statement in block.statement_block.statements:
                self._interface(statement)
        elif kind == "StateBlock":
            for entry in block.definitions:
                label = entry.get_node_name()
                self.states += (
                    [label] if entry.length is None else [f"{label}[{i}]" for i in range(entry.length.eval())]
                )
        elif kind == "ConstantBlock":
            self._constants |= {
                s.constant.get_node_name(): number(float(s.constant.value.eval())) for s in block.statements
            }
        elif kind == "UnitBlock":
            self._constants |= {d.get_node_name(): _factor(d) for d in block.definitions if kind_of(d) == "FactorDef"}
        elif kind == "Define":
            self._constants[block.get_node_name()] = number(block.value.eval())
        elif kind not in _DECLARATIONS:
            raise InputError(f"`{text_of(block)[:30]}...` is not supported")

    def _interface(self, statement: Node) -> None:
        kind = kind_of(statement)
        if kind == "Useion":
            self.ions.append(Ion(statement.get_node_name(), [own.get_node_name() for own in statement.writelist]))
        elif kind == "Nonspecific":
            self.currents += [current.get_node_name() for current in statement.currents]
        elif kind in ("Pointer", "BbcorePointer", "RandomVarList", "ElectrodeCurrent", "External"):
            raise InputError(f"`{text_of(statement)}` is not supported")

    def _interpreter(self, variables: dict[str, Expr], outside: Callable[[str], Expr]) -> Interpreter:
        return Interpreter(self._blocks, self._constants | {"dt": name(_DT)} | variables, outside)

    def start(self, outside: Callable[[str], Expr]) -> dict[str, Expr]:
        """Run INITIAL, and return the concentrations that it sets. `outside` gives values at the start."""
        written = [label for ion in self.ions for label in ion.writes if label != f"i{ion.name}"]
        run = self._interpreter({s: outside(s) if s in written else ZERO for s in self.states}, outside)
        run.solve = lambda statement: self._solve_at_start(run, statement)
        if "InitialBlock" in self._blocks:
            run.call("InitialBlock", [])
        self._kept = {label: value for label, value in run.values.items() if not label.endswith("'")}
        self.initial = {self.symbol(state): run.read(state) for state in self.states}
        return {label: run.read(label) for label in written}

    def _solve_at_start(self, run: Interpreter, statement: Node) -> None:
        label = statement.block_name.get_node_name()
        if statement.steadystate is None and kind_of(self._blocks[label]) != "LinearBlock":
            run.call(label, [])
            return
        for state in self.states:
            run.write(state, name(self.symbol(state)))
        run.call(label, [])
        self.is_steady_at_start, self.start_equations = bool(run.steps), run.equations
        for state in (state for state in self.states if f"{state}'" in run.values):
            line = affine(run.read(f"{state}'"), [run.read(state)])
            if line is None or not line.slopes:
                raise InputError(f"the STEADYSTATE of {state} has no formula")
            run.write(state, -line.constant / line.slopes[run.read(state)])

    def equations(self, outside: Callable[[str], Expr]) -> Equations:
        """BREAKPOINT runs until nothing still holds a value from the start that it would renew."""
        shared = {"v", *(label for ion in self.ions for label in _names_of(ion.name))}
        kept, found = {label: value for label, value in self._kept.items() if label not in shared}, None
        for _ in range(4):
            run = self._interpreter(kept | {state: name(self.symbol(state)) for state in self.states}, outside)
            if "BreakpointBlock" in self._blocks:
                run.call("BreakpointBlock", [])
            found, last = self._read_off(run), found
            if found == last:
                self._conserve(run)
                return found
            kept = {k: value for k, value in run.values.items() if k not in shared and not k.endswith("'")}
        raise InputError("a variable that is no STATE remembers its past")

    def _read_off(self, run: Interpreter) -> Equations:
        slopes = {state: run.values.get(f"{state}'", ZERO) for state in self.states}
        for step in run.steps:
            sides = (step.forward, step.reactants), (step.backward, step.products)
            net = run.flux(*sides[0]) - run.flux(*sides[1])
            for state in self.states:
                change = step.products.get(state, 0) - step.reactants.get(state, 0)
                slopes[state] += number(change) * net / run.values.get(f"#volume {state}", ONE)
        currents = [*self.currents, *(label for ion in self.ions for label in ion.writes)]
        floored = {run.read(state): name(self.symbol(state)) for state in self.states if _floor(run.read(state))}
        self.floored = [state.name for state in floored.values()]
        written = fold(map(run.read, currents), lambda n, args: floored.get(n) or (apply(n.op, *args) if args else n))
        return Equations(
            {self.symbol(s): _slope(name(self.symbol(s)), run.read(s), slope) for s, slope in slopes.items()},
            dict(zip(currents, map(_now, written), strict=True)),
            run.steps,
        )

    def _conserve(self, run: Interpreter) -> None:
        """As in NEURON, the last state of a CONSERVE takes whatever the others leave."""
        for members, whole in run.conserved if not (self.is_steady_at_start or self.start_equations) else ():
            *others, last = members
            for state in others:
                whole -= (
                    number(members[state]) * run.values.get(f"#volume {state}", ONE) * self.initial[self.symbol(state)]
                )
            self.initial[self.symbol(last)] = whole / (number(members[last]) * run.values.get(f"#volume {last}", ONE))


def _names_of(ion: str) -> tuple[str, ...]:
    return f"e{ion}", f"i{ion}", f"{ion}i", f"{ion}o"


def _now(expression: Expr) -> Expr:
    return simplified(substitute(expression, {_DT: ZERO}))


def _floor(updated: Expr) -> Expr | None:
    """Of `if (x < floor) { x = floor }`."""
    test = updated.args[0] if updated.op == "where" else ZERO
    return test.args[1] if test.op in ("lt", "le") and test.args == updated.args[:0:-1] else None


def _slope(state: Expr, updated: Expr, slope: Expr) -> Expr:
    """A state may also be assigned to: by an update over `dt`, whose limit is its slope, or to keep it over a floor."""
    if floor := _floor(updated):
        return apply("max", _slope(state, updated.args[2], slope), (floor - state) / number(LANDING))
    if _now(updated) is not state:
        raise InputError(f"it assigns to the STATE {state.name} in a way that is no rate of change")
    return _now(slope + derivative_along(updated, {_DT: ONE}))


def _factor(definition: Node) -> Expr:
    if definition.value is not None:
        return number(float(definition.value.eval()))
    source, target = (unit.get_node_name().strip() for unit in (definition.unit1, definition.unit2))
    unit = re.fullmatch(_UNIT, target)
    if source not in _CONSTANTS or not unit:
        raise InputError(f"the unit constant `{text_of(definition)}` is not known; give it as a number")
    return number(_CONSTANTS[source] / float(unit[1] or 1) / _PREFIXES[unit[2]])
