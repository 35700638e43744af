"""What a mechanism's NMODL text declares. NEURON's own parser supplies the tree."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from neuron import h
from neuron.nmodl import dsl

from ...errors import InputError
from ...model.expression import ZERO, Expr, number
from .units import size_of

Node = Any

LENGTH = "#length"  # with an array's name, among the constants

_CALLABLE = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock", "LinearBlock", "NonLinearBlock")
_WITHOUT_EFFECT = ("Model", "IndependentBlock", "UnitState", "LineComment", "BlockComment", "Verbatim")
_WITHOUT_EFFECT += ("LocalListStatement",)  # type: ignore[assignment]


def kind_of(node: Node) -> str:
    return str(node.get_node_type_name())


def text_of(node: Node) -> str:
    return " ".join(dsl.to_nmodl(node).split())


def _inside(node: Node, kind: str) -> list[Node]:
    return list(dsl.visitor.AstLookupVisitor().lookup(node, getattr(dsl.ast.AstNodeType, kind)))


class Ion(NamedTuple):
    name: str
    reads: list[str]
    writes: list[str]

    @property
    def current(self) -> str:
        return f"i{self.name}"


class Text:
    def __init__(self, kind: str, is_point: bool) -> None:
        kinds = h.MechanismType(int(is_point))
        kinds.select(kind)
        if not kinds.code():
            raise InputError("it has no NMODL text")
        try:
            self._program = dsl.NmodlDriver().parse_string(str(kinds.code()).replace("\r", ""))
        except RuntimeError as error:
            raise InputError(f"NEURON's parser cannot read its text: {str(error).splitlines()[0]}") from None
        self.ions: list[Ion] = []
        self.currents: dict[str, int] = {}  # that belong to no ion: 1 if they flow outwards, and -1 from an electrode
        self.states: dict[str, Expr] = {}  # with their START
        self.parameters: dict[str, str] = {}  # with their units
        self.blocks: dict[str, Node] = {}
        self.initial_blocks: list[Node] = []
        self.constants: dict[str, Expr] = {}
        self.unreadable: list[str] = []  # it matters only if the mechanism acts on the cell
        self._pointers: set[str] = set()
        self._units: dict[str, str] = {}
        for block in self._program.blocks:
            self._declare(block)

    @property
    def all_currents(self) -> list[str]:
        return [*self.currents, *(ion.current for ion in self.ions if ion.current in ion.writes)]

    @property
    def ion_values(self) -> list[str]:
        """The concentrations and reversal potentials that it sets."""
        return [label for ion in self.ions for label in ion.writes if label != ion.current]

    @property
    def acts(self) -> bool:
        """Whether it does more than record."""
        at_events, in_steps = self.assigned_from("NetReceiveBlock"), self.assigned_from("BreakpointBlock")
        return bool(self.all_currents or self.ion_values or "v" in at_events or self._pointers & (at_events | in_steps))

    def assigned_from(self, entry: str) -> set[str]:
        """The names that this block, or any that it calls, may assign to."""
        reached, found = [entry] * (entry in self.blocks), set[str]()
        for label in reached:
            block = self.blocks[label]
            called = [call.get_node_name() for call in _inside(block, "FUNCTION_CALL")]
            called += [solve.block_name.get_node_name() for solve in _inside(block, "SOLVE_BLOCK")]
            reached += [own for own in dict.fromkeys(called) if own in self.blocks and own not in reached]
            targets = [text_of(node.lhs) for node in _inside(block, "BINARY_EXPRESSION") if node.op.eval() == "="]
            calls = _inside(block, "FUNCTION_CALL")
            targets += [text_of(own.arguments[0]) for own in calls if own.get_node_name() == "state_discontinuity"]
            found |= {re.split(r"\W", target)[0] for target in targets}
        return found

    def _declare(self, block: Node) -> None:
        match kind := kind_of(block):
            case "InitialBlock":
                self.initial_blocks.append(block)
            case "BreakpointBlock" | "NetReceiveBlock":
                self.blocks[kind] = block
            case "ParamBlock":
                self.parameters |= {
                    entry.get_node_name(): "" if entry.unit is None else entry.unit.get_node_name()
                    for entry in block.statements
                }
            case "NeuronBlock":
                for statement in block.statement_block.statements:
                    self._interface(statement)
            case "StateBlock":
                for entry in block.definitions:
                    label, start = entry.get_node_name(), ZERO if entry.start is None else _number(entry.start)
                    members = [label] if entry.length is None else [f"{label}[{i}]" for i in range(entry.length.eval())]
                    self.states |= dict.fromkeys(members, start)
            case "AssignedBlock":
                arrays = [entry for entry in block.definitions if entry.length is not None]
                self.constants |= {f"{LENGTH} {entry.get_node_name()}": _number(entry.length) for entry in arrays}
            case "ConstantBlock":
                self.constants |= {s.constant.get_node_name(): _number(s.constant.value) for s in block.statements}
            case "UnitBlock":
                for definition in block.definitions:
                    self._unit(definition)
            case "Define":
                self.constants[block.get_node_name()] = _number(block.value)
            case _ if kind in _CALLABLE:
                self.blocks[block.get_node_name()] = block
            case _ if kind not in _WITHOUT_EFFECT:
                self.unreadable.append(f"`{text_of(block)[:30]}...` is not supported")

    def _interface(self, statement: Node) -> None:
        match kind := kind_of(statement):
            case "Useion":
                reads, writes = (
                    [own.get_node_name() for own in side] for side in (statement.readlist, statement.writelist)
                )
                self.ions.append(Ion(statement.get_node_name(), reads, writes))
            case "Nonspecific" | "ElectrodeCurrent":
                self.currents |= {own.get_node_name(): 1 if kind == "Nonspecific" else -1 for own in statement.currents}
            case "Pointer" | "BbcorePointer" | "RandomVarList" | "External":
                self.unreadable.append(f"`{text_of(statement)}` is not supported")
                self._pointers |= {own.get_node_name() for own in statement.variables} if "Pointer" in kind else set()

    def _unit(self, definition: Node) -> None:
        source, target = (
            None if unit is None else unit.get_node_name() for unit in (definition.unit1, definition.unit2)
        )
        if kind_of(definition) == "UnitDef":
            self._units.setdefault(str(source).strip(), str(target))
        elif definition.value is not None:
            self.constants[definition.get_node_name()] = _number(definition.value)
        else:
            try:
                size = size_of(str(source), self._units) / size_of(str(target), self._units)
                self.constants[definition.get_node_name()] = number(size)
            except InputError as error:
                self.unreadable.append(f"`{text_of(definition)}`: {error}")


def _number(node: Node) -> Expr:
    return number(float(node.eval()))
