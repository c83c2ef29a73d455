"""Kernels that are mostly straight-line arithmetic, written out by running Python on symbols.

A Python loop or function is unrolled as it runs, and `Code.loop` stays a loop. Numba takes ten
times as long to reach the same code.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from parhalf.spaces.native.cache import ENTRY, WIDTH

INTEGER, DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
INTEGERS, DOUBLES, _VECTOR = INTEGER.as_pointer(), DOUBLE.as_pointer(), ir.VectorType(DOUBLE, WIDTH)


@dataclass(frozen=True)
class Symbol:
    """An integer, a pointer or a vector of doubles. A double stands for itself in every lane."""

    builder: Any
    value: Any

    def __add__(self, other: Symbol | float) -> Symbol:
        if self.value.type.is_pointer:
            return self._new(self.builder.gep(self.value, [_integer(other)]))
        return self._apply("add", other)

    def __sub__(self, other: Symbol | float) -> Symbol:
        return self._apply("sub", other)

    def __mul__(self, other: Symbol | float) -> Symbol:
        return self._apply("mul", other)

    def __getitem__(self, index: Symbol | int) -> Symbol:
        return self._new(self.builder.load((self + index).value))

    def equals(self, other: Symbol | int) -> Any:
        return self.builder.icmp_signed("==", self.value, _integer(other))

    def load(self) -> Symbol:
        """The vector that it points to."""
        return self._new(self.builder.load(self._as_vector(), align=8))

    def store(self, vector: Symbol | float) -> None:
        self.builder.store(self._lanes(vector), self._as_vector(), align=8)

    def gather(self, offsets: list[Symbol]) -> Symbol:
        vector = _VECTOR(None)
        for lane, offset in enumerate(offsets):
            vector = self.builder.insert_element(vector, self[offset].value, _INDEX(lane))
        return self._new(vector)

    def scatter(self, offsets: list[Symbol], vector: Symbol) -> None:
        for lane, offset in enumerate(offsets):
            item = self.builder.extract_element(vector.value, _INDEX(lane))
            self.builder.store(item, (self + offset).value)

    def prefetch(self) -> None:
        """Ask for what it points to, into the second cache. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [DOUBLES, *[_INDEX] * 3])
        function = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        self.builder.call(function, [self.value, *map(_INDEX, (0, 2, 1))])

    def call(self, *arguments: Symbol) -> None:
        """Another kernel, whose address this is."""
        kind = ir.FunctionType(ir.VoidType(), [argument.value.type for argument in arguments])
        function = self.builder.inttoptr(self.value, kind.as_pointer())
        self.builder.call(function, [argument.value for argument in arguments])

    def _new(self, value: Any) -> Symbol:
        return Symbol(self.builder, value)

    def _as_vector(self) -> Any:
        return self.builder.bitcast(self.value, _VECTOR.as_pointer())

    def _apply(self, name: str, other: Symbol | float) -> Symbol:
        if self.value.type == INTEGER:
            return self._new(getattr(self.builder, name)(self.value, _integer(other)))
        operands = self._lanes(self), self._lanes(other)
        return self._new(getattr(self.builder, f"f{name}")(*operands, flags=("contract",)))

    def _lanes(self, number: Symbol | float) -> Any:
        if not isinstance(number, Symbol):
            return _VECTOR([float(number)] * WIDTH)
        if number.value.type == _VECTOR:
            return number.value
        first = self.builder.insert_element(_VECTOR(None), number.value, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


class Code:
    """A kernel that is being written. It has arguments of those types, and returns nothing."""

    def __init__(self, *kinds: Any) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), ENTRY)
        function.attributes.alignstack = 64  # Or spilled vectors would straddle cache lines.
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Symbol(self._builder, argument) for argument in function.args]

    def loop(self, stop: Symbol, start: Symbol | int = 0) -> Iterator[Symbol]:
        """As `range`. Python runs the body once."""
        builder, before = self._builder, self._builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = builder.phi(INTEGER)
        index.add_incoming(_integer(start), before)
        builder.cbranch(builder.icmp_signed("<", index, stop.value), body, after)
        builder.position_at_end(body)
        yield Symbol(builder, index)
        index.add_incoming(builder.add(index, INTEGER(1)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    @contextlib.contextmanager
    def when(self, condition: Any) -> Iterator[None]:
        with self._builder.if_then(condition):
            yield

    def finish(self) -> str:
        self._builder.ret_void()
        return str(self._builder.module)


def _integer(number: Symbol | float) -> Any:
    return number.value if isinstance(number, Symbol) else INTEGER(number)
