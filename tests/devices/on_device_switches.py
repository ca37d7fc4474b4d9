"""Torch's precision switches, and float64 on the host. `test_simulated` runs this file."""

import pytest
import torch
from torch import backends, nn
from torch.nn import functional
from torch.nn.utils import rnn

from tests.devices import simulated
from torch_eoplus.check_device import relative_error
from torch_eoplus.problem.model.precision import full_precision

SIM = torch.device("sim")
NEWER = (
    *(backends, backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn),
    *(backends.mkldnn.matmul, backends.mkldnn.conv),
)


def newer(switch, value="tf32"):
    switch.fp32_precision = value


SETTINGS = {
    "default": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "newer, all": lambda: newer(backends),
    "newer, CUDA": lambda: newer(backends.cudnn),
    "newer, products": lambda: newer(backends.cuda.matmul),
    "newer, no RNN": lambda: newer(backends.cudnn.rnn, "ieee"),
    "both": lambda: (torch.set_float32_matmul_precision("high"), newer(backends)),
}


@pytest.fixture(autouse=True)
def switches_reset():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in NEWER:
        newer(switch, "none")
    backends.cudnn.allow_tf32 = True


def older_switches():
    readers = (
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
    )
    for read in readers:
        try:
            yield read()
        except RuntimeError:
            yield "refused"


def state():
    return [switch.fp32_precision for switch in NEWER], list(older_switches())


def rounding():
    x, images = torch.randn(8, 8), torch.randn(2, 2, 5, 5)
    product = (x.to(SIM) @ x.to(SIM), x.double() @ x.double())
    filtered = (functional.conv2d(one, one[..., :3]) for one in (images.to(SIM), images.double()))
    return max(relative_error(*product), relative_error(*filtered))


@pytest.mark.parametrize("setting", SETTINGS)
def test_tf32_is_off_inside_and_the_switches_are_back_after_an_error(setting):
    SETTINGS[setting]()
    before = state()
    with simulated.hardware(tf32=True):
        assert rounding() > 1e-5
        with pytest.raises(KeyError), full_precision(SIM), full_precision(SIM):
            assert rounding() < 1e-6
            assert backends.mkldnn.matmul.fp32_precision in ("none", "ieee")
            raise KeyError
    assert state() == before


@pytest.mark.parametrize("setting", ["default", "high", "allow_tf32"])
def test_a_model_can_still_read_the_older_switches(setting):
    SETTINGS[setting]()
    with full_precision(SIM):
        assert list(older_switches()) == ["highest", False, False]


def test_a_switch_that_inherited_its_value_still_does():
    newer(backends)
    with full_precision(SIM):
        pass
    newer(backends, "ieee")
    assert backends.cuda.matmul.fp32_precision == backends.mkldnn.conv.fp32_precision == "ieee"


def assigned(x, wide):
    x = x.clone()
    x[wide > 1] = wide[:2].float()
    x += wide
    return x


OPERATIONS = {
    "widening": lambda x, wide: x.double() / 3 + x.to(torch.float64) + x.sum(dtype=torch.float64),
    "mixing": lambda x, wide: torch.cat([x, wide / 3]) @ torch.stack([wide, x]).flatten(),
    "a scalar": lambda x, wide: x * wide.sum(),
    "narrowing": lambda x, wide: (wide / 3).to(x) + wide.float() + wide.type_as(x),
    "writing": assigned,
    "indexing": lambda x, wide: wide[x > 1] + x[wide > 1],
    "making": lambda x, wide: (
        torch.ones(3, dtype=torch.float64, device=x.device)
        + torch.as_tensor(wide, device=x.device)
        + torch.tensor(wide.cpu().numpy(), device=x.device)
        + x.new_ones(3, dtype=torch.float64)
    ),
    "lengths": lambda x, wide: rnn.pack_padded_sequence(x[:, None], torch.tensor([2])).data,
    "moving a module": lambda x, wide: nn.PReLU().to(x).weight.detach(),
    "a gradient": lambda x, wide: torch.func.grad(lambda x: (x * wide).sin().sum())(x),
    "a cotangent": lambda x, wide: torch.func.vjp(torch.sin, x)[1](wide.float())[0],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_float64_on_the_host_gives_the_values_and_dtype_of_the_cpu(name):
    x = torch.tensor([0.1, 1.3, 2.7])
    expected = OPERATIONS[name](x, x.double() * 1.1)
    with simulated.hardware(float64=False), full_precision(SIM):
        found = OPERATIONS[name](x.to(SIM), x.to(SIM).double() * 1.1)
    assert found.device.type == ("cpu" if found.dtype == torch.float64 else "sim")
    precision = 4 * torch.finfo(expected.dtype).eps
    torch.testing.assert_close(found.cpu(), expected, rtol=precision, atol=0)
