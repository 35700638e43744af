"""NMODL statements, run on formulas in place of numbers."""

from __future__ import annotations

import math
import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from ...errors import InputError
from ...model.evaluate import tabulate
from ...model.expression import ONE, ZERO, Expr, apply, fold, name, number, product, substitute, walk
from ...model.parser import ARITY, parse
from ...model.singularities import remove_singularities
from .nmodl import LENGTH, Node, kind_of, text_of

Values = ChainMap[str, Expr]  # the locals of each open block, and last the mechanism's own variables

_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "&&": "and", "||": "or"}
_OPERATORS |= {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne", "<>": "ne"}
_RENAMED = {"fabs": "abs", "fmin": "min", "fmax": "max"}
_WITHOUT_EFFECT = ("TableStatement", "UnitState", "LineComment", "BlockComment", "ConductanceHint")
_WITHOUT_EFFECT += ("MutexLock", "MutexUnlock")  # type: ignore[assignment]
_FMOD = "sign(a) * mod(abs(a), abs(b))"
_DEEPEST = 50
_RETURNED = "#returned"  # a local of each call: 1 where it has left early
SENT = "#sent"  # with a number and a part, such as "#sent 0 delay": an event that the mechanism sends itself
DRAW = "#normal"  # with a number: a standard normal draw
_ION_COPY = re.compile(r"(?:(\w+)=_ion_\1;)+")  # NEURON has loaded it already
_C_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)


class Step(NamedTuple):
    """A reaction of a KINETIC block; or a flux into a state, if it has no reactants."""

    reactants: dict[str, int]
    products: dict[str, int]
    forward: Expr
    backward: Expr


def simplified(expression: Expr) -> Expr:
    """With whatever has no names computed."""

    def combine(node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        value = math.nan if node.names or not node.args else tabulate([node], {})[0]
        return number(value) if math.isfinite(value) else node

    return fold([expression], combine)[0]


class Interpreter:
    def __init__(
        self,
        blocks: dict[str, Node],
        variables: dict[str, Expr],
        outside: Callable[[str], Expr],
        held: Callable[[Expr], Expr],
    ) -> None:
        """`outside` gives what is read before anything has set it. `held` makes parameters numbers, where it can."""
        self._blocks, self._outside, self._held, self._depth = blocks, outside, held, 0
        self.values: Values = ChainMap(variables)
        self.steps: list[Step] = []
        self.conserved: list[Expr] = []  # the totals
        self.timed: list[tuple[Expr, dict[str, Expr]]] = []  # what `if (at_time(...))` sets, and when
        self.may_draw, self._draws, self._sent, self._branches = False, 0, 0, 0
        self.solve: Callable[[Node], object] = lambda statement: self.call(statement.block_name.get_node_name(), [])

    def read(self, label: str) -> Expr:
        return self.values[label] if label in self.values else self._outside(label)

    def write(self, label: str, value: Expr) -> None:
        next((own for own in self.values.maps if label in own), self.values.maps[-1])[label] = value

    def whole(self, node: Node) -> int:
        value = self._held(simplified(self.value(node)))
        if value.op != "number":
            raise InputError(f"the index or limit {text_of(node)} is not a constant")
        return int(value.value)

    def label(self, node: Node) -> str:
        match kind_of(node):
            case "VarName" | "LocalVar":
                return self.label(node.name)
            case "IndexedName":
                return f"{node.name.get_node_name()}[{self.whole(node.length)}]"
            case "PrimeName" if node.order.eval() == 1:
                return f"{node.get_node_name()}'"
            case "Name":
                return str(node.get_node_name())
        raise InputError(f"{text_of(node)} is not supported")

    def value(self, node: Node) -> Expr:
        match kind_of(node):
            case "Double" | "Integer" | "Float":
                return number(float(node.eval()))
            case "DoubleUnit":
                return self.value(node.value)
            case "WrappedExpression" | "ParenExpression":
                return self.value(node.expression)
            case "UnaryExpression":
                return apply("neg" if node.op.eval() == "-" else "not", self.value(node.expression))
            case "BinaryExpression":
                return apply(_OPERATORS[node.op.eval()], self.value(node.lhs), self.value(node.rhs))
            case "FunctionCall":
                return self.call(node.get_node_name(), node.arguments)
        *others, (_, last) = self._items(node)
        found = self.read(last)
        for condition, label in others:
            found = apply("where", condition, self.read(label), found)
        return found

    def _items(self, node: Node) -> list[tuple[Expr, str]]:
        """What a name may stand for, each with its condition. An index that changes may be any."""
        indexed = node.name if kind_of(node) == "VarName" else node
        if kind_of(indexed) == "IndexedName" and (index := self._held(simplified(self.value(indexed.length)))).names:
            base = indexed.name.get_node_name()
            if length := self.values.get(f"{LENGTH} {base}"):
                return [(apply("eq", index, number(i)), f"{base}[{i}]") for i in range(int(length.value))]
        return [(ONE, self.label(node))]

    def call(self, label: str, arguments: Iterable[Node]) -> Expr:
        if label in ("printf", "at_time", "net_event"):
            return ZERO
        given = [self.value(argument) for argument in arguments]
        if label not in self._blocks:
            return self._built_in(label, [*arguments], given)
        if self._depth > _DEEPEST:
            raise InputError(f"{label}() calls itself")
        names = [parameter.get_node_name() for parameter in getattr(self._blocks[label], "parameters", ())]
        own = {label: ZERO} | dict(zip(names, given, strict=True))
        return self.enter(self._blocks[label].statement_block.statements, own)[label]

    def _built_in(self, label: str, arguments: list[Node], given: list[Expr]) -> Expr:
        if label == "state_discontinuity":
            self.write(self.label(arguments[0]), given[1])
        elif label == "net_send":
            for part, value in zip(("when", "delay", "flag"), (ONE, *given), strict=True):
                self.write(f"{SENT} {self._sent} {part}", value)
            self._sent += 1
        elif label == "normrand" and self.may_draw and not self._branches:
            self._draws += 1
            return given[0] + given[1] * name(f"{DRAW} {self._draws}")
        elif label == "fmod" or _RENAMED.get(label, label) in ARITY:
            text = _FMOD if label == "fmod" else f"{_RENAMED.get(label, label)}({', '.join('ab'[: len(given)])})"
            return substitute(parse(text), dict(zip("ab", given, strict=False)))
        else:
            raise InputError(f"{label}() {'draws random numbers' if 'rand' in label else 'is not supported'}")
        return ZERO

    def enter(self, statements: Sequence[Node], own: dict[str, Expr] | None = None) -> dict[str, Expr]:
        """Run the body of a function, which sees none of its caller's locals. Returns its own, at the end."""
        own, caller = (own or {}) | {_RETURNED: ZERO}, self.values
        self.values, self._depth = ChainMap(own, caller.maps[-1]), self._depth + 1
        try:
            self._in_turn(statements)
        finally:
            self.values, self._depth = caller, self._depth - 1
        return {label: apply("where", own[_RETURNED], ZERO, value) for label, value in own.items()}

    def run(self, block: Node) -> None:
        self.values = self.values.new_child()
        try:
            self._in_turn(block.statements)
        finally:
            self.values = self.values.parents

    def _in_turn(self, statements: Sequence[Node]) -> None:
        for done, statement in enumerate(statements):
            if (returned := self.values[_RETURNED]) is not ZERO:
                return self._either(returned, lambda: None, lambda done=done: self._go_on(statements[done:]))  # type: ignore[misc]
            self._statement(statement)
        return None

    def _go_on(self, statements: Sequence[Node]) -> None:
        self.write(_RETURNED, ZERO)
        self._in_turn(statements)

    def _statement(self, node: Node) -> None:
        match kind_of(node):
            case "ExpressionStatement" | "DiffEqExpression" | "WrappedExpression" | "ProtectStatement":
                self._statement(node.expression)
            case "BinaryExpression" if node.op.eval() == "=":
                new = self.value(node.rhs)
                for condition, label in self._items(node.lhs):
                    self.write(label, new if condition is ONE else apply("where", condition, new, self.read(label)))
            case "FunctionCall":
                self.value(node)
            case "LocalListStatement":
                self.values.update(dict.fromkeys(map(self.label, node.variables), ZERO))
            case "StatementBlock":
                self.run(node)
            case "IfStatement":
                self._branch([node, *node.elseifs], node.elses)
            case "FromStatement":
                self._loop(node)
            case "SolveBlock":
                self.solve(node)
            case "ReactionStatement":
                self._reaction(node)
            case "Conserve":
                self.conserved.append(self.value(node.expr))
            case "Compartment":
                self._compartment(node)
            case "Verbatim":
                code = "".join(_C_COMMENT.sub("", node.statement.eval()).split())
                if code in ("return0;", "return(0);", "return0.;", "return0.0;", "return;"):
                    self.write(_RETURNED, ONE)
                elif code and not _ION_COPY.fullmatch(code):
                    raise InputError("it has a VERBATIM block, whose C code cannot be read")
            case "LinEquation" | "NonLinEquation":
                pass  # whoever solves the block asks NEURON
            case kind if kind not in _WITHOUT_EFFECT:
                raise InputError(f"the statement `{text_of(node)[:60]}` is not supported")

    def _loop(self, node: Node) -> None:
        """One whose limit changes runs as far as any array reaches, with each turn under a condition."""
        stride, limit = (
            1 if node.increment is None else self.whole(node.increment),
            self._held(simplified(self.value(node.to))),
        )
        lengths = [own.value for label, own in self.values.items() if label.startswith(LENGTH)]
        first = self.whole(getattr(node, "from"))
        for index in range(
            first, first + int(max(lengths)) if limit.names and lengths else self.whole(node.to) + 1, stride
        ):
            self.values[node.name.get_node_name()] = number(index)
            self._either(
                simplified(apply("ge", limit, number(index))), lambda: self.run(node.statement_block), lambda: None
            )

    def _branch(self, cases: list[Node], otherwise: Node) -> None:
        if cases and (time := _time_awaited(cases[0].condition)) is not None:
            self._at_time(self.value(time), cases[0].statement_block, len(cases) > 1 or otherwise is not None)
        elif cases:
            yes, no = lambda: self.run(cases[0].statement_block), lambda: self._branch(cases[1:], otherwise)
            self._either(simplified(self.value(cases[0].condition)), yes, no)
        elif otherwise is not None:
            self.run(otherwise.statement_block)

    def _at_time(self, time: Expr, block: Node, has_else: bool) -> None:
        if self._branches or has_else:
            raise InputError("at_time() within another condition is not supported")
        before = [dict(own) for own in self.values.maps]
        self.run(block)
        self.timed.append((time, {k: new for k, new in self.values.maps[-1].items() if new is not before[-1].get(k)}))
        self._restore(before)

    def _either(self, condition: Expr, yes: Callable[[], None], no: Callable[[], None]) -> None:
        """A switch among the parameters may turn off what cannot be read. It is then held as it stands."""
        if condition.op != "number":
            before, steps = [dict(own) for own in self.values.maps], len(self.steps)
            self._branches += 1
            try:
                return self._both(condition, yes, no, before)
            except InputError:
                self._restore(before)
                del self.steps[steps:]
                if (condition := self._held(condition)).op != "number":
                    raise
            finally:
                self._branches -= 1
        return yes() if condition.value else no()

    def _restore(self, saved: list[dict[str, Expr]]) -> None:
        for own, old in zip(self.values.maps, saved, strict=True):
            own.clear()
            own.update(old)

    def _both(
        self, condition: Expr, first: Callable[[], None], second: Callable[[], None], before: list[dict[str, Expr]]
    ) -> None:
        """Both sides run, and each variable becomes a choice between its two values."""
        steps = len(self.steps)
        first()
        taken = [dict(own) for own in self.values.maps]
        self._restore(before)
        second()
        if len(self.steps) > steps:
            raise InputError("a reaction inside a condition is not supported")
        for own, other in zip(self.values.maps, taken, strict=True):
            for label in [*own, *other]:
                yes, no = (side[label] if label in side else self._unset(label) for side in (other, own))
                own[label] = _choice(condition, yes, no)
                other[label] = own[label]

    def _unset(self, label: str) -> Expr:
        return ZERO if label.endswith("'") or label.startswith(SENT) else self._outside(label)

    def _side(self, node: Node) -> dict[str, int]:
        side = Counter[str]()
        for term in _terms(node):
            side[self.label(term.name)] += 1 if term.value is None else term.value.eval()
        return dict(side)

    def _reaction(self, node: Node) -> None:
        left, first = self._side(node.reaction1), self.value(node.expression1)
        if node.op.eval() == "<<":
            self.steps.append(Step({}, left, first, ZERO))
        else:
            second = ZERO if node.expression2 is None else self.value(node.expression2)
            self.steps.append(Step(left, self._side(node.reaction2), first, second))
        self.write("f_flux", self.flux(self.steps[-1].forward, self.steps[-1].reactants))
        self.write("b_flux", self.flux(self.steps[-1].backward, self.steps[-1].products))

    def flux(self, rate: Expr, side: dict[str, int]) -> Expr:
        return product([rate, *(self.read(label) for label, order in side.items() for _ in range(order))])

    def _compartment(self, node: Node) -> None:
        """Each state's volume is kept as `#volume STATE`."""
        for state in (species.get_node_name() for species in node.species):
            members = [label for label in self.values.maps[-1] if label.partition("[")[0] == state]
            for index, member in enumerate(members):
                self.values.update({} if node.index_name is None else {node.index_name.get_node_name(): number(index)})
                self.write(f"#volume {member}", self.value(node.volume))


def _time_awaited(condition: Node) -> Node | None:
    while kind_of(condition) in ("WrappedExpression", "ParenExpression"):
        condition = condition.expression
    is_call = kind_of(condition) == "FunctionCall" and condition.get_node_name() == "at_time"
    return condition.arguments[0] if is_call else None


def _terms(node: Node) -> Iterator[Node]:
    if node is not None and kind_of(node) == "BinaryExpression":
        yield from (*_terms(node.lhs), *_terms(node.rhs))
    elif node is not None:
        yield node


def _choice(condition: Expr, yes: Expr, no: Expr) -> Expr:
    """A term that is added only sometimes leaves the rest outside the choice, or a loop would double it each time."""
    if yes is no or _only_guards(condition, yes, no):
        return no
    if yes.op == "add" and yes.args[0] is no and no.args:
        return no + apply("where", condition, yes.args[1], ZERO)
    return apply("where", condition, yes, no)


def _only_guards(condition: Expr, yes: Expr, no: Expr) -> bool:
    """Whether the branch is there to avoid 0 / 0 at one voltage. The model does that itself, with no break."""
    if "V" not in condition.names or condition.op not in ("eq", "lt", "le"):
        return False
    if condition.op == "eq":
        return yes.op in ("add", "sub") and yes.args[0] is no
    is_narrow = condition.args[0].op == "abs" and 0 < condition.args[1].value <= 1e-3
    return is_narrow and any(node.op == "exprel" for node in walk([remove_singularities(no)]))
