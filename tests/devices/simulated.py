"""Importing this adds the device "sim": the CPU's arithmetic under an accelerator's rules.

Import it before the first backward pass. It cannot show speed, running out of memory, cuDNN or
flash kernels, several GPUs, NCCL itself, or the operations that MPS lacks.
"""

import collections
import contextlib
import ctypes
import sys
import types

import torch

from tests.devices.building import built_library

_NATIVE = ctypes.CDLL(str(built_library()))
_NATIVE.sim_counts.restype, _NATIVE.sim_state.restype = ctypes.c_char_p, ctypes.c_int64
_NATIVE.sim_state.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int]
_NATIVE.sim_init()


@contextlib.contextmanager
def hardware(*, float64=True, tf32=False):
    """Be like Apple's MPS without `float64`; with `tf32`, obey torch's switches as CUDA does."""
    _NATIVE.sim_set(int(not float64), int(tf32))
    try:
        yield
    finally:
        _NATIVE.sim_set(0, 0)


def counts():
    """Return the kernels, flops and host syncs since the last call. A copy either way is a sync."""
    pairs = (pair.split("=") for pair in _NATIVE.sim_counts().decode().split())
    found = collections.Counter({name: int(float(count)) for name, count in pairs})
    found["syncs"] = sum(count for name, count in found.items() if name.startswith("sync:"))
    return found


@contextlib.contextmanager
def sync_sites(package):
    """Yield a counter of the lines of `package` that make the host wait."""
    sites = collections.Counter()

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p)
    def note(_):
        frame = sys._getframe().f_back
        while frame and package not in frame.f_code.co_filename:
            frame = frame.f_back
        if frame:
            sites[f"{frame.f_code.co_filename.split(package)[-1][1:]}:{frame.f_lineno}"] += 1

    _NATIVE.sim_watch(note)
    try:
        yield sites
    finally:
        _NATIVE.sim_watch(None)


def _get_rng_state(device=None):
    state = torch.empty(_NATIVE.sim_state(None, 0, 0), dtype=torch.uint8, device="cpu")
    _NATIVE.sim_state(state.data_ptr(), len(state), 0)
    return state


_MODULE = types.ModuleType("torch.sim")
vars(_MODULE).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    set_device=lambda device: None,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=lambda seed: _NATIVE.sim_seed(ctypes.c_uint64(seed)),
    get_rng_state=_get_rng_state,
    set_rng_state=lambda state, device=None: _NATIVE.sim_state(state.data_ptr(), len(state), 1),
    get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
)
torch.utils.rename_privateuse1_backend("sim")
torch._register_device_module("sim", _MODULE)


# Off the CPU, torch's LSTM and GRU call fused cells, which only accelerators implement.
def _lstm(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    bias = 0 if input_bias is None else input_bias + hidden_bias
    i, f, g, o = (from_input + from_hidden + bias).chunk(4, 1)
    i, f, g, o = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    new_cell = f * cell + i * g
    return o * new_cell.tanh(), new_cell, torch.cat([i, f, g, o], 1)


def _lstm_backward(d_hidden, d_cell, cell, new_cell, workspace, has_bias):
    (i, f, g, o), t = workspace.chunk(4, 1), new_cell.tanh()
    d_hidden = torch.zeros_like(cell) if d_hidden is None else d_hidden
    d_cell = (0 if d_cell is None else d_cell) + d_hidden * o * (1 - t * t)
    inner = torch.cat([g * i * (1 - i), cell * f * (1 - f), i * (1 - g * g)], 1)
    gates = torch.cat([d_cell.repeat(1, 3) * inner, d_hidden * t * o * (1 - o)], 1)
    return gates, d_cell * f, gates.sum(0) if has_bias else None


def _gru(from_input, from_hidden, hidden, input_bias=None, hidden_bias=None):
    ir, iz, in_ = (from_input if input_bias is None else from_input + input_bias).chunk(3, 1)
    hr, hz, hn = (from_hidden if hidden_bias is None else from_hidden + hidden_bias).chunk(3, 1)
    r, z = (ir + hr).sigmoid(), (iz + hz).sigmoid()
    n = (in_ + r * hn).tanh()
    return n + z * (hidden - n), torch.cat([r, z, n, hidden, hn], 1)


def _gru_backward(d_hidden, workspace, has_bias):
    r, z, n, hidden, hn = workspace.chunk(5, 1)
    dz, dn = d_hidden * (hidden - n) * z * (1 - z), d_hidden * (1 - z) * (1 - n * n)
    dr = dn * hn * r * (1 - r)
    to_input, to_hidden = torch.cat([dr, dz, dn], 1), torch.cat([dr, dz, dn * r], 1)
    biases = (to_input.sum(0), to_hidden.sum(0)) if has_bias else (None, None)
    return to_input, to_hidden, d_hidden * z, *biases


_KERNELS = torch.library.Library("aten", "IMPL")
_KERNELS.impl("_thnn_fused_lstm_cell", _lstm, "PrivateUse1")
_KERNELS.impl("_thnn_fused_lstm_cell_backward_impl", _lstm_backward, "PrivateUse1")
_KERNELS.impl("_thnn_fused_gru_cell", _gru, "PrivateUse1")
_KERNELS.impl("_thnn_fused_gru_cell_backward", _gru_backward, "PrivateUse1")
