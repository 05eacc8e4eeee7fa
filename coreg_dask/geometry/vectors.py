"""Vector instructions, for the few inner loops that Numba does not vectorise by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_FUSED = ("contract", "nsz")  # and in the order given, so that the rounding is the same everywhere
_LANE = ir.IntType(32)


@dataclass(frozen=True)
class Vectors:
    """Writes the code of one intrinsic. Each argument and result is a value of that code, or a plain integer."""

    context: Any
    builder: Any

    def data(self, kind: Any, array: Any) -> Any:
        """Return the address of the first item of an array of this Numba type."""
        return cgutils.create_struct_proxy(kind)(self.context, self.builder, array).data

    def at(self, address: Any, offset: Any, times: Any = 1) -> Any:
        """Return the address `offset` × `times` items further on."""
        offset, times = (ir.IntType(64)(value) if isinstance(value, int) else value for value in (offset, times))
        return self.builder.gep(address, [self.builder.mul(offset, times)])

    def load(self, address: Any, lanes: int) -> Any:
        vector = ir.VectorType(address.type.pointee, lanes)
        return self.builder.load(self.builder.bitcast(address, vector.as_pointer()), align=1)

    def store(self, vector: Any, address: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, vector.type.as_pointer()), align=1)

    def prefetch(self, address: Any) -> None:
        """Fetch the memory at an address into the cache. Any address is harmless."""
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [self.builder.bitcast(address, byte), _LANE(0), _LANE(3), _LANE(1)])

    def pick(self, lanes: Sequence[int], one: Any, other: Any = None) -> Any:
        """Return the chosen lanes, counted through both vectors. Without the `other`, its lanes are zero."""
        chosen = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(one, ir.Constant(one.type, None) if other is None else other, chosen)

    def of(self, numbers: Sequence[Any]) -> Any:
        vector = ir.Constant(ir.VectorType(numbers[0].type, len(numbers)), None)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _LANE(lane))
        return vector

    def constant(self, number: float, lanes: int) -> Any:
        return self.of([ir.FloatType()(number)] * lanes)

    def larger(self, one: Any, other: Any) -> Any:
        """Return the maximum, lane by lane."""
        return self.builder.select(self.builder.fcmp_ordered(">", one, other), one, other)

    def smaller(self, one: Any, other: Any) -> Any:
        """Return the minimum, lane by lane. If either is NaN, this and `larger` give the `other`."""
        return self.builder.select(self.builder.fcmp_ordered("<", one, other), one, other)

    def largest(self, vector: Any) -> Any:
        """Return the largest of a vector's lanes."""
        while (lanes := vector.type.count) > 1:
            vector = self.larger(self.pick(range(lanes // 2), vector), self.pick(range(lanes // 2, lanes), vector))
        return self.builder.extract_element(vector, _LANE(0))

    def times(self, one: Any, other: Any) -> Any:
        return self.builder.fmul(one, other, flags=_FUSED)

    def plus(self, *terms: Any) -> Any:
        return reduce(lambda one, other: self.builder.fadd(one, other, flags=_FUSED), terms)

    def pair_products(self, one: Any, other: Any) -> Any:
        """Return the dot product of each pair of 16-bit lanes, in 32 bits. Processors have one instruction for it."""
        lanes = one.type.count
        products = self.builder.mul(*(self.builder.sext(own, ir.VectorType(_LANE, lanes)) for own in (one, other)))
        return self.builder.add(self.pick(range(0, lanes, 2), products), self.pick(range(1, lanes, 2), products))

    def as_floats(self, vector: Any) -> Any:
        return self.builder.sitofp(vector, ir.VectorType(ir.FloatType(), vector.type.count))

    def folded(self, vector: Any) -> Any:
        """Return the sum of a vector's two halves."""
        lanes = vector.type.count
        return self.plus(self.pick(range(lanes // 2), vector), self.pick(range(lanes // 2, lanes), vector))

    def total(self, vector: Any) -> Any:
        """Return the sum of a vector's lanes."""
        while vector.type.count > 1:
            vector = self.folded(vector)
        return self.builder.extract_element(vector, _LANE(0))

    def variable(self, value: Any) -> Any:
        """Return a variable for what a loop carries between iterations. It stays in a register."""
        return cgutils.alloca_once_value(self.builder, value)

    def add_product(self, variable: Any, one: Any, other: Any) -> None:
        self.builder.store(self.plus(self.builder.load(variable), self.times(one, other)), variable)
