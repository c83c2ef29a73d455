"""Vectors in single or double precision, each lane of which holds a point of its own.

No lane affects another, so a point gets the same result in any batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from parhalf.kernels.target import lane_count
from parhalf.kernels.trace import Code, Index, Symbol

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


def _arithmetic(name: str, reflected: bool = False) -> Callable[[Lanes, Lanes | float], Lanes]:
    def operate(self: Lanes, other: Lanes | float) -> Lanes:
        a, b = self.value, self.kind.of(other).value
        pair = (b, a) if reflected else (a, b)
        return Lanes(self.kind, getattr(self.kind.builder, name)(*pair, flags=("contract",)))

    return operate


def _comparison(sign: str) -> Callable[[Lanes, Lanes | float], Mask]:
    def compare(self: Lanes, other: Lanes | float) -> Mask:
        value = self.kind.builder.fcmp_ordered(sign, self.value, self.kind.of(other).value)
        return Mask(self.kind, value)

    return compare


class Lanes:
    """A vector of numbers. A comparison with NaN is false."""

    def __init__(self, kind: Precision, value: Any) -> None:
        self.kind, self.value = kind, value

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> Lanes:
        return Lanes(self.kind, self.kind.builder.fneg(self.value))

    def __abs__(self) -> Lanes:
        return self.intrinsic("fabs")

    def at_least(self, other: Lanes | float) -> Lanes:
        """Return the larger number in each lane. A NaN in `self` stays."""
        return (self < other).choose(other, self)

    def at_most(self, other: Lanes | float) -> Lanes:
        return (self > other).choose(other, self)

    def intrinsic(self, name: str) -> Lanes:
        """Return one of LLVM's own functions of the lanes, such as sqrt, floor or rint."""
        kind = self.kind
        signature = ir.FunctionType(kind.vector, [kind.vector])
        suffix = f"v{kind.count}f{kind.bits}"
        function = kind.builder.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=signature)
        return Lanes(kind, kind.builder.call(function, [self.value]))

    def bitwise(self, *steps: tuple[str, Lanes | int]) -> Lanes:
        """Apply integer operations to the lanes' bits, such as ("shl", 3) or ("xor", other)."""
        builder, integers = self.kind.builder, self.kind.integers
        value = builder.bitcast(self.value, integers)
        for name, other in steps:
            if isinstance(other, Lanes):
                value = getattr(builder, name)(value, builder.bitcast(other.value, integers))
            else:
                value = getattr(builder, name)(value, integers([other] * self.kind.count))
        return Lanes(self.kind, builder.bitcast(value, self.kind.vector))


class Mask:
    """A truth value for each lane."""

    def __init__(self, kind: Precision, value: Any) -> None:
        self.kind, self.value = kind, value

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.kind, self.kind.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.kind, self.kind.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        ones = self.value.type([1] * self.kind.count)
        return Mask(self.kind, self.kind.builder.xor(self.value, ones))

    def choose(self, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
        a, b = self.kind.of(chosen).value, self.kind.of(otherwise).value
        return Lanes(self.kind, self.kind.builder.select(self.value, a, b))

    def any(self) -> Symbol:
        builder, packed = self.kind.builder, ir.IntType(self.kind.count)
        bits = builder.bitcast(self.value, packed)
        return Symbol(builder, builder.icmp_unsigned("!=", bits, packed(0)))


class Precision:
    """Makes the lanes of one kernel. Memory holds doubles, whatever the lanes do."""

    def __init__(self, code: Code, single: bool) -> None:
        self.builder, self.single, self.count = code.builder, single, lane_count(single)
        self.bits, self.mantissa = (32, 23) if single else (64, 52)
        self.number = ir.FloatType() if single else _DOUBLE
        self.vector = ir.VectorType(self.number, self.count)
        self.integers = ir.VectorType(ir.IntType(self.bits), self.count)
        self._doubles = ir.VectorType(_DOUBLE, self.count)

    def of(self, number: Lanes | Symbol | float) -> Lanes:
        """Return a number in every lane."""
        if isinstance(number, Lanes):
            return number
        if not isinstance(number, Symbol):
            return Lanes(self, self.vector([float(number)] * self.count))
        scalar = self.builder.fptrunc(number.value, self.number) if self.single else number.value
        first = self.builder.insert_element(self.vector(None), scalar, _INDEX(0))
        everywhere = ir.VectorType(_INDEX, self.count)(None)
        return Lanes(self, self.builder.shuffle_vector(first, first, everywhere))

    def load(self, address: Symbol) -> Lanes:
        return self._narrowed(self.builder.load(address.value, align=8, typ=self._doubles))

    def store(self, address: Symbol, lanes: Lanes) -> None:
        value = self.builder.fpext(lanes.value, self._doubles) if self.single else lanes.value
        self.builder.store(value, address.value, align=8)

    def gather(self, address: Symbol, indices: Sequence[Index]) -> Lanes:
        vector = self._doubles(None)
        for lane, index in enumerate(indices):
            vector = self.builder.insert_element(vector, address[index].value, _INDEX(lane))
        return self._narrowed(vector)

    def array(self, size: int) -> LaneArray:
        return LaneArray(self, size)

    def _narrowed(self, doubles: Any) -> Lanes:
        return Lanes(self, self.builder.fptrunc(doubles, self.vector) if self.single else doubles)


class LaneArray:
    """Vectors on the stack. Only these can change from one turn of a loop to the next."""

    def __init__(self, kind: Precision, size: int) -> None:
        self._kind = kind
        with kind.builder.goto_entry_block():
            address = kind.builder.alloca(kind.vector, size)
        address.type = ir.PointerType()  # llvmlite would give it a typed one.
        self._first = Symbol(kind.builder, address, kind.vector)

    def __getitem__(self, index: Index) -> Lanes:
        return Lanes(self._kind, self._first[index].value)

    def lane(self, index: Index, lane: Symbol) -> Symbol:
        """Return one number of one vector. The lanes must be in double precision."""
        return self._numbers[lane + index * self._kind.count]

    def set_lane(self, index: Index, lane: Symbol, number: Symbol) -> None:
        self._numbers[lane + index * self._kind.count] = number

    @property
    def _numbers(self) -> Symbol:
        assert not self._kind.single
        return Symbol(self._kind.builder, self._first.value, _DOUBLE)

    def __setitem__(self, index: Index, item: Lanes | float) -> None:
        self._kind.builder.store(self._kind.of(item).value, (self._first + index).value)
