"""The guard for a claim about where spare rows came from."""

import pytest
import torch
from pytest import approx

import torch_eoplus as eo
from benchmarks import models
from tests.fit.exact import SIGNS, dense, pulling
from tests.helpers import fit
from torch_eoplus.fit.guard import kept_part
from torch_eoplus.methods.pooled import PooledFit, SketchedTerm

SPARE = SIGNS[0].repeat(15)


@pytest.mark.parametrize(
    ("excess", "dimensions", "latest", "kept"),
    [(2, 1, 2, 1), (4, 1, 2, 1 / 4), (5, 2, 9, 1 / 4), (3, 18, 2, 1 / 4)],
)
def test_a_late_cut(excess, dimensions, latest, kept):
    assert kept_part(excess, dimensions, latest) == approx(kept)


def test_the_cut_is_late_only_if_every_term_in_use_allows_it(location):
    curvature = dense(location())
    parts = [SketchedTerm(pulling(0, latest_cut=cut), curvature) for cut in (2, 3, None)]
    cuts = [PooledFit(parts, h, *[None] * 4).latest_cut for h in ([1, 1, 0], [0, 1, 0], [1, 1, 1])]
    assert cuts == [2, 3, None]


def taught_mean(spare, **options):
    """Correct the mean of 64 labels, which the teacher predicts exactly."""
    teacher = eo.PredictionPowered(lambda batch: batch[0], (spare, spare))
    return fit(eo.Decision(SIGNS[0].mean()), teacher, (SIGNS[0], SIGNS[0]), **options)


@pytest.mark.parametrize(
    ("spread", "excess", "kept"), [(1, 1.9, 1), (1, 4, 1 / 4), (0.5, 4, 1 / 4), (2, 4, 1 / 4)]
)
def test_a_teachers_shift_is_judged_by_the_wider_of_the_two_samples(spread, excess, kept):
    gap = (excess * (max(spread, 1) ** 2 / 64 + spread**2 / 960)) ** 0.5
    guarded, whole = (taught_mean(spread * SPARE + gap, guard=guard) for guard in (True, False))
    assert guarded.shift["value"].item() == approx(kept * whole.shift["value"].item())
    assert whole.shift["value"].item() == approx(gap * 15 / (15 + spread**2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("moved", "verdict"), [(0.0, "improves"), (0.4, "contradicted")])
def test_other_inputs_are_noticed_where_the_teachers_gradients_do_not_show_them(
    dtype, moved, verdict
):
    def teach(x):
        return (2 * x[:, 0]).cos()

    x, spare = torch.randn(300, 2, dtype=dtype), torch.randn(3000, 2, dtype=dtype)
    spare[:, 1] += moved
    y = teach(x) + 0.3 * torch.randn(300)
    teacher = eo.PredictionPowered(lambda batch: teach(batch[0]), (spare, teach(spare)))
    assert fit(models.linear_model(models.least_squares(x, y)), teacher, (x, y)).verdict == verdict


def test_a_rare_category_that_the_labelled_rows_lack_is_no_contradiction():
    x, spare = torch.randn(300, 2).double(), torch.randn(3000, 2).double()
    x[:, 1], spare[:, 1] = 1, 1.0 * (torch.arange(3000) >= 20)
    y = x[:, 0].square()
    teacher = eo.PredictionPowered(lambda b: b[0][:, 0].square(), (spare, spare[:, 0].square()))
    assert fit(models.linear_model(models.least_squares(x, y)), teacher, (x, y)).p_value > 0.01


def test_the_report_says_what_a_certain_claim_would_gain_without_the_guard():
    shortened, unguarded = (taught_mean(SPARE + 0.26, guard=guard) for guard in (True, False))
    assert unguarded.risk_ratio == approx(1 / 16)
    assert (
        f"leaves 6% of the excess risk, where the guard leaves {shortened.risk_ratio:.0%}"
        in " ".join(shortened.findings.notes)
    )
    for other in (unguarded, taught_mean(SPARE + 0.1), taught_mean(SPARE + 1)):
        assert "guard=False" not in str(other)
