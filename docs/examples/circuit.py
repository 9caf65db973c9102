"""Cirq's state-vector simulation of a Trotterised Ising chain, with and without `stc.patch()`."""

import argparse
import itertools

import cirq
import numpy as np
from compare import compare

import stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--qubits", type=int, default=20)
parser.add_argument("--steps", type=int, default=8)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()

chain = cirq.LineQubit.range(args.qubits)
step = [cirq.rx(0.2).on_each(chain), [cirq.ZZ(*pair) ** 0.1 for pair in itertools.pairwise(chain)]]
circuit = cirq.Circuit(step * args.steps)


def state() -> np.ndarray:
    return cirq.Simulator().simulate(circuit).final_state_vector


def patched() -> np.ndarray:
    with stc.patch():
        return state()


compare({"Cirq": state, "patch()": patched}, args.rounds, atol=1e-5)
