"""What must hold for every input."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import fit, flat, known_products, regression, same_shift, small_network
from tests.test_correction import FIXTURE

seeds = st.integers(0, 10_000)
factors = st.floats(-6, 6).map(lambda exponent: 10**exponent)


@given(seeds, st.integers(5, 130), st.booleans())
def test_batch_size_and_row_order_do_not_matter(seed, size, learned):
    model, x, y = regression(121, seed=seed)
    sources = [*known_products(), *[eo.SymmetricNoise()] * learned]
    batches = [(x[rows], y[rows], "unmerged") for rows in torch.randperm(121).split(size)]
    same_shift(*(fit(model, sources, data, guard=False) for data in (batches, (x, y))), 1e-6)


@settings(max_examples=4)
@given(seeds, st.integers(30, 130))
def test_nor_do_they_for_a_network(seed, size):
    _, x, y = regression(151, noise="10% outliers", seed=seed)
    model, sources = small_network(x, y, 20), [*known_products(), eo.SymmetricNoise()]
    batches = [(x[rows], y[rows], "unmerged") for rows in torch.randperm(151).split(size)]
    same_shift(*(fit(model, sources, data, guard=False) for data in (batches, (x, y))), 1e-6)


@given(seeds, factors, factors)
def test_rescaled_and_duplicated_moments_do_not_matter(seed, first, second):
    model, x, y = regression(100, seed=seed)

    def plain(model, batch):
        return torch.stack([batch[1] - batch[0].sum(1), (batch[1] - model(batch[0])[:, 0]) ** 3], 1)

    def repeated(model, batch):
        values = plain(model, batch) * torch.tensor([first, -second], dtype=torch.float64)
        return torch.cat([values, plain(model, batch)[:, :1]], 1)

    changed, original = fit(model, repeated, (x, y)), fit(model, plain, (x, y))
    torch.testing.assert_close(changed.shift, original.shift, rtol=1e-6, atol=1e-12)
    assert changed.p_value == pytest.approx(original.p_value, rel=1e-6)


@given(
    seeds,
    factors,
    st.sampled_from([eo.SymmetricNoise(), eo.IndependentNoise(), eo.SymmetricNoise((3,))]),
)
def test_the_units_of_the_target_do_not_matter(seed, factor, source):
    model, x, y = regression(200, noise="10% outliers", seed=seed)
    rescaled = models.linear_model(factor * flat(model.parameters()))
    shift = flat(fit(rescaled, source, (x, factor * y)).shift) / factor
    torch.testing.assert_close(shift, flat(fit(model, source, (x, y)).shift), rtol=1e-5, atol=1e-9)


@given(seeds, st.sampled_from([eo.Analytic(), eo.Analytic.plug_in()]))
def test_a_weight_of_two_is_a_repeated_row(seed, method):
    _, x, y = regression(80, seed=seed)
    counts = torch.randint(3, (80,))
    ids = torch.arange(80).repeat_interleave(counts)
    model = models.linear_model(models.least_squares(x[ids], y[ids]))
    options = {"method": method, "guard": False}
    weighted = fit(model, known_products(), (x, y, counts), weights=lambda b: b[2], **options)
    same_shift(weighted, fit(model, known_products(), (x[ids], y[ids]), **options))
    # As evidence, it is a repeated row that is known to be the same one.
    clustered = fit(
        model, known_products(), (x[ids], y[ids], ids), clusters=lambda b: b[2], **options
    )
    assert weighted.p_value == pytest.approx(clustered.p_value)


@given(seeds, st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]))
@pytest.mark.filterwarnings("ignore:The model's dtype is too coarse")
def test_apply_then_revert_is_the_identity(seed, dtype):
    model, x, y = regression(50, seed=seed)
    before = copy.deepcopy(model.to(dtype))
    correction = fit(model, known_products(), (x, y), guard=False)
    correction.apply(model)
    assert not flat(model.parameters()).equal(flat(before.parameters()))
    correction.revert(model)
    assert flat(model.parameters()).equal(flat(before.parameters()))


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_file_never_loads_as_something_else(tmp_path_factory, data):
    content = bytearray(FIXTURE.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place : place + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    try:
        loaded = eo.Correction.load(path).state_dict()
    except eo.EOPlusError:
        return
    expected = eo.Correction.load(FIXTURE).state_dict()
    assert loaded["fields"] == expected["fields"]
    torch.testing.assert_close(loaded["tensors"], expected["tensors"], rtol=0, atol=0)
