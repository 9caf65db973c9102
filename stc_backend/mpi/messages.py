"""Move strided arrays of any size between ranks. Nothing here allocates, so no rank can drop out."""

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from mpi4py import MPI

from .layout import Box, Coords, Layout, overlap, slices_within
from .mesh import MESSAGE_BYTES, Mesh, wait

Views = dict[Coords, np.ndarray]

POLL_SECONDS = 0.002


def fetch(
    mesh: Mesh,
    block: np.ndarray,
    layout: Layout,
    wanted: dict[Coords, Box],
    target: np.ndarray,
    add: bool = False,
) -> None:
    """Fill `target`, on each rank that `wanted` names, with its box of the tensor that `block` is part of."""
    here, held = mesh.coords, layout.box(mesh.coords)
    sends = {
        receiver: block[slices_within(part, held)]
        for receiver, box in wanted.items()
        if layout.serves(here, receiver) and all(part := overlap(box, held))
    }
    receives = {
        sender: target[slices_within(overlap(wanted[here], layout.box(sender)), wanted[here])]
        for sender in (layout.senders(wanted[here], here) if here in wanted else ())
    }
    exchange(mesh, sends, receives, add)


def exchange(mesh: Mesh, sends: Views, receives: Views, add: bool = False) -> None:
    """Copy or add each view in `sends` to the view that its receiver lists for this rank.

    In round s every rank sends to the one s ahead and receives from the one s behind. All ranks
    take the rounds in one order, so none waits for a rank that is waiting for it.
    """
    ahead = {(mesh.rank_at(coords) - mesh.rank) % mesh.size: view for coords, view in sends.items()}
    behind = {(mesh.rank - mesh.rank_at(coords)) % mesh.size: view for coords, view in receives.items()}
    if 0 in ahead:
        _store(behind.pop(0), ahead.pop(0), add)
    for shift in sorted(ahead | behind):
        for outgoing, incoming in itertools.zip_longest(
            _pieces(ahead.get(shift)), _pieces(behind.get(shift))
        ):
            _swap(mesh, shift, outgoing, incoming, add)


def _swap(
    mesh: Mesh, shift: int, outgoing: np.ndarray | None, incoming: np.ndarray | None, add: bool
) -> None:
    requests = []
    if incoming is not None:
        direct = incoming.flags.c_contiguous and not add
        landing = incoming if direct else _like(incoming, mesh.staging[1])
        requests.append(mesh.comm.Irecv(_bytes(landing), (mesh.rank - shift) % mesh.size))
    if outgoing is not None:
        if not outgoing.flags.c_contiguous:
            outgoing = _store(_like(outgoing, mesh.staging[0]), outgoing, add=False)
        requests.append(mesh.comm.Isend(_bytes(outgoing), (mesh.rank + shift) % mesh.size))
    wait(requests)
    if incoming is not None and not direct:
        _store(incoming, landing, add)


def post_broadcast(comm: MPI.Comm, array: np.ndarray, root: int) -> list[MPI.Request]:
    """Start to broadcast a C-contiguous array."""
    return [comm.Ibcast(piece, root) for piece in _pieces(_bytes(array))]


@contextmanager
def advancing(requests: list[MPI.Request]) -> Iterator[None]:
    """Keep posted messages moving during a block that makes no MPI call, as MPI by itself does not.

    Otherwise a root would wait for all its receivers, and each panel take as long as on its slowest rank.
    """
    finished = threading.Event()

    def poll() -> None:
        while not finished.wait(POLL_SECONDS) and not MPI.Request.Testall(requests):
            pass

    poller = threading.Thread(target=poll, daemon=True)
    if requests and MPI.Query_thread() >= MPI.THREAD_SERIALIZED:
        with suppress(RuntimeError):  # no thread to be had: the messages move when they are waited for
            poller.start()
    try:
        yield
    finally:
        finished.set()
        if poller.is_alive():
            poller.join()


def sum_across(comm: MPI.Comm, array: np.ndarray) -> None:
    """Replace a C-contiguous array by its sum over the ranks."""
    for piece in _pieces(array.reshape(-1)):
        wait([comm.Iallreduce(MPI.IN_PLACE, piece)])


def _pieces(array: np.ndarray | None) -> Iterator[np.ndarray]:
    """Views that cover `array`, each small enough for one message. They depend only on shape and dtype."""
    if array is None or array.size == 0:
        return
    if array.nbytes <= MESSAGE_BYTES:
        yield array
    elif rows := MESSAGE_BYTES // (array.nbytes // len(array)):
        yield from (array[start : start + rows] for start in range(0, len(array), rows))
    else:
        for row in array:
            yield from _pieces(row)


def _store(target: np.ndarray, source: np.ndarray, add: bool) -> np.ndarray:
    if not add:
        np.copyto(target, source)
        return target
    with np.errstate(all="ignore"):
        return np.add(target, source, out=target)


def _like(array: np.ndarray, space: np.ndarray) -> np.ndarray:
    return space[: array.nbytes].view(array.dtype).reshape(array.shape)


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
