"""Compile for an H100 with XLA's CUDA compiler, which needs no device, and read the program.

It needs JAX's CUDA plugin, and CUDA's `ptxas` and `libdevice`: `pip install '.[cuda-compiler]'`.
"""

import math
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

# The published figures of an H100 SXM, in the fields of XLA's GpuTargetConfigProto.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_942_979_072,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
_TARGET = f"""
gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _DEVICE.items())} }}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 10 }}
"""
# These only name or arrange buffers. Loops are counted by their bodies.
_NO_LAUNCH = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple", "while"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.M)
_INSTRUCTION = re.compile(r"%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(?:, |$)")
_ARRAY = re.compile(r"([a-z]+)(\d*)\w*\[([\d,]*)\]")


class Launch(NamedTuple):
    kind: str
    # The bytes of its results, and of those and its operands. An update in place counts in full.
    written: int
    moved: int
    line: str


class Loop(NamedTuple):
    """One turn of a loop, with its test; or the whole program."""

    scope: str
    # None if the host must wait for each test.
    length: int | None
    launches: list[Launch]
    inner: list["Loop"]
    # The bytes of the arrays that a turn gives new values, which leaves out its data.
    changed: int

    def every(self):
        yield self
        for loop in self.inner:
            yield from loop.every()


def h100():
    """A device to compile for. Nothing can run on it."""
    return topologies.get_topology_desc(
        platform="cuda", target_config=_TARGET, topology="1x1x1"
    ).devices[0]


def compiled(function, *arrays):
    there = jax.sharding.SingleDeviceSharding(h100())
    shapes = (jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there) for array in arrays)
    return jax.jit(function).lower(*shapes).compile()


def sizes_in(types):
    """The bytes of each array in a type such as `(f64[8,2]{1,0}, pred[])`."""
    return [
        int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
        for _, bits, sides in _ARRAY.findall(types)
    ]


def loops_of(text):
    """The tree of loops in the text of a compiled program. Both sides of a branch count."""
    bodies = {entry or name: body.splitlines() for entry, name, body in _COMPUTATION.findall(text)}

    def read(names, scope, length):
        loop, changed = Loop(scope, length, [], [], 0), 0
        for name in names:
            types, given = {}, set()
            for line in bodies[name]:
                result, own, kind, operands = _INSTRUCTION.search(line).groups()
                types[result] = own
                used = set(re.findall(r"%([\w.-]+)", operands))
                if kind == "parameter" or (kind == "get-tuple-element" and used <= given):
                    given.add(result)
                if kind == "tuple" and "ROOT" in line:
                    changed += sum(sum(sizes_in(types[each])) for each in used - given)
                called = re.findall(r"%([\w.-]+)", line.split(f" {kind}({operands})")[1])
                if kind == "while":
                    count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                    named = re.search(r'op_name="(.*?)"', line)
                    # A loop of known length runs no test.
                    parts = re.findall(r"body=%([\w.-]+)", line) if count else called[:2]
                    details = named[1] if named else "", count and int(count[1])
                    loop.inner.append(read(parts, *details))
                elif kind in ("conditional", "call"):
                    part = read([each for each in called if each in bodies], scope, 1)
                    loop.launches.extend(part.launches)
                    loop.inner.extend(part.inner)
                elif kind not in _NO_LAUNCH:
                    written = sum(sizes_in(own))
                    moved = written + sum(sum(sizes_in(types[each])) for each in used)
                    loop.launches.append(Launch(kind, written, moved, line))
        return loop._replace(changed=changed)

    return read(["ENTRY "], "", 1)
